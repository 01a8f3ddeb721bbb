"""Print the project's requirements with each at its floor. An argument such as ``torch==2.13.0`` replaces one."""

import re
import sys
import tomllib
from pathlib import Path


def name_of(requirement: str) -> str:
    """The distribution that a requirement names."""
    return re.split(r"[^\w.-]", requirement)[0].lower()


project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text(encoding="utf-8"))["project"]
extras = project["optional-dependencies"]
# Without the extra for Minari, which would lift NumPy above our own floor. The tools of the tests stay free.
floors = [requirement.replace(">=", "==") for requirement in [*project["dependencies"], *extras["metaworld"]]]
pins = {name_of(requirement): requirement for requirement in [*extras["dev"], *floors]}
del pins[project["name"]]
print(*(pins | {name_of(requirement): requirement for requirement in sys.argv[1:]}).values(), sep="\n")
