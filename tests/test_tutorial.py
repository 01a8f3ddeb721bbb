"""Follow the tutorial: save each listing under the name on its first line, and run each command."""

import re
import runpy
import shlex
import subprocess
import sys
from contextlib import redirect_stdout
from io import StringIO
from pathlib import Path

import pytest

from mixedac_pl.cli import main
from mixedac_pl.evaluation import load

DOCS = Path(__file__).parents[1] / "docs"


def run(command):
    """Run our own programs in this process, which has already imported torch, and leave the rest to the shell."""
    program, *arguments = shlex.split(command)
    if program not in ("python", "mixedac"):
        return subprocess.run(command, shell=True, check=True, capture_output=True, text=True).stdout
    with redirect_stdout(StringIO()) as printed:
        if program == "python":
            runpy.run_path(*arguments, run_name="__main__")
        else:
            assert main(arguments) == 0
    return printed.getvalue()


def follow(page, folder):
    """Each command of a page, with the output that it shows and the real one."""
    steps = []
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        patch.setattr(sys, "path", sys.path.copy())
        for language, block in re.findall(r"```(\w+)\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL):
            if language == "python":
                Path(block.split()[1]).write_text(block)
            for command, shown in re.findall(r"^\$ (.*)\n((?:(?!\$ ).*\n)*)", block, re.MULTILINE):
                steps.append((command, shown, run(command)))
    return steps


@pytest.fixture(scope="module")
def followed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tutorial")
    return folder, follow(DOCS / "tutorial.md", folder)


def estimates(output):
    """The values in a summary's table, by the name of their row."""
    return {name: float(value) for name, value in re.findall(r"^  ([a-z]+) +([\d.]+) +\S+ to ", output, re.MULTILINE)}


def test_the_page_shows_what_the_commands_print(followed):
    _, steps = followed
    outputs = {" ".join(command.split()[:2]): (shown, printed) for command, shown, printed in steps}
    for command in ("head -3", "mixedac evaluate", "mixedac predict"):
        shown, printed = outputs[command]
        assert printed.splitlines()[0] in shown.splitlines()
    for command, rows in (("mixedac evaluate", 2), ("mixedac compare", 3)):
        shown, printed = map(estimates, outputs[command])
        assert len(shown) == rows
        assert printed == pytest.approx(shown, rel=0.05)
    shown, printed = outputs["python session.py"]
    assert float(printed.split()[0]) == pytest.approx(float(shown.split()[0]), rel=0.05)


def test_the_recommended_rule_is_worth_what_the_report_says(followed):
    folder, _ = followed
    simulate, result = runpy.run_path(folder / "simulate.py")["simulate"], load(folder / "run")

    def value(chance_of_offer):
        rollouts = simulate(1500, chance_of_offer, months=50, seed=1)
        return (rollouts.revenue * 0.9**rollouts.step).sum() / 1500

    assert result.verdict == "better"
    assert result.value == pytest.approx(value(lambda usage: float(usage < 0.5)), rel=0.07)
    assert result.logger.value == pytest.approx(value(lambda _: 0.3), rel=0.07)

    proposal = load(folder / "proposal")
    usages = [cents / 100 for cents in range(101)]
    offers = dict(
        zip(usages, proposal.act({"state_usage": usages, "state_plan": ["pro"] * 101}) == "offer", strict=True)
    )
    assert proposal.verdict == "better"
    assert not any("state_plan" in condition for leaf in proposal.rule.leaves for condition in leaf.conditions)
    assert proposal.interval[0] < value(lambda usage: float(offers[usage])) < proposal.interval[1]


def test_the_readme_shows_a_real_run_and_the_demo_its_true_values(tmp_path):
    readme = DOCS.parent / "README.md"
    _, shown, printed = follow(readme, tmp_path)[1]
    assert printed.splitlines()[0] == shown.splitlines()[0]
    assert estimates(printed) == pytest.approx(estimates(shown), rel=0.05)
    with redirect_stdout(StringIO()) as table:
        runpy.run_path(DOCS.parent / "benchmarks/true_values.py")["main"](tmp_path / "sim", tmp_path / "run")
    true = dict(re.findall(r"^  (\w+) +(\S+) .* holds it$", table.getvalue(), re.MULTILINE))
    assert list(true) == ["target", "logger", "difference"]
    assert f"true values here are {true['target']} and {true['logger']}." in " ".join(readme.read_text("utf-8").split())
