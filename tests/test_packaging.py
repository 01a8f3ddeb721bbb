import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
LINKED = ("callbacks", "configs", "datamodules")


@pytest.mark.parametrize("symlinks", [True, False])
def test_the_wheel_from_the_sdist_holds_every_file_under_one_import_name(tmp_path, symlinks):
    source = tmp_path / "source"
    for name in ("mixedac_pl", *LINKED):
        shutil.copytree(ROOT / name, source / name, symlinks=True, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    expected = {
        ("" if top == "mixedac_pl" else "mixedac_pl/") + path.relative_to(source).as_posix()
        for top in ("mixedac_pl", *LINKED)
        for path in (source / top).rglob("*")
        if path.is_file() and path.relative_to(source).parts[:2] not in [("mixedac_pl", name) for name in LINKED]
    }
    for name in () if symlinks else LINKED:
        # What git checks out where it cannot make a link.
        (source / "mixedac_pl" / name).unlink()
        (source / "mixedac_pl" / name).write_text(f"../{name}")
    subprocess.run([sys.executable, "-m", "build", "--no-isolation", str(source)], check=True, capture_output=True)
    (wheel,) = (source / "dist").glob("*.whl")
    assert {name for name in zipfile.ZipFile(wheel).namelist() if ".dist-info/" not in name} == expected
