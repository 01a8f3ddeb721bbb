"""What ``--out`` leaves, and how a command ends, when something goes wrong."""

import errno
import json
import os
import shutil
import signal
import subprocess
import sys
import threading
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
from lightning.pytorch import Callback, Trainer

from mixedac_pl import Comparison, InputError, Result, evaluate, load
from mixedac_pl.cli import main
from mixedac_pl.evaluation import methods
from mixedac_pl.files import atomic_folder
from tests.release.pinned import SAVED
from tests.samples import Myopic, shop

EVALUATE = ["evaluate", "log.csv", "--gamma=0", "--quiet", "--out=run"]
COMPARE = ["compare", "log.csv", "--gamma=0", "--quiet", "--out=run", "--target=call", "--target=wait"]
SMALL_FIT = ["--config=env1", "--data.episodes=9", "--data.horizon=8", "--data.reference_states=3", "--data.rollouts=2"]


@pytest.fixture(autouse=True)
def method(tmp_path, monkeypatch):
    """A log in an empty working directory, a quick method in place of the default, and pages with no plots."""
    monkeypatch.chdir(tmp_path)
    shop().to_csv("log.csv", index=False)
    known, method = methods.named_methods(), Myopic()
    monkeypatch.setattr(methods, "named_methods", lambda: known | {"auto": lambda: method})
    for kind in (Result, Comparison):
        monkeypatch.setattr(kind, "to_html", lambda _: "<html></html>")
    return method


def tree(folder="."):
    """All that a folder holds, with the times taken out of the names of TensorBoard's files."""
    return sorted(path.relative_to(folder).as_posix().partition(".tfevents")[0] for path in Path(folder).rglob("*"))


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def refusal(capsys, *argv):
    capsys.readouterr()
    assert main(argv) == 2
    out, err = capsys.readouterr()
    (line,) = err.splitlines()
    assert line.startswith("mixedac: error: ")
    return out, line


@pytest.mark.parametrize(
    ("first", "second"), [(EVALUATE, COMPARE), ([*COMPARE, "--target=call=0.3,wait=0.7"], EVALUATE)]
)
def test_overwriting_leaves_nothing_of_the_earlier_run_and_all_of_the_users(first, second):
    assert main(first) == main([*second, "--out=alone"]) == 0
    own = {"notes.txt", "models/9.npz", "tensorboard/notes.txt", "values.csv" if second is COMPARE else "ranking.csv"}
    own -= set(tree("run"))
    for path in (Path("run", name) for name in own):
        path.parent.mkdir(exist_ok=True)
        path.write_text("mine")
    assert main([*second, "--overwrite"]) == 0
    assert tree("run") == sorted([*tree("alone"), *own, *({"models"} - set(tree("alone")))])
    assert {Path("run", name).read_text() for name in own} == {"mine"}


def test_overwriting_leaves_the_users_own_events():
    assert main(EVALUATE) == 0
    mine = Path("run/tensorboard/result/events.out.tfevents.1.mine")
    mine.write_text("mine")
    assert main([*EVALUATE, "--overwrite"]) == 0
    assert len(list(mine.parent.iterdir())) == 2
    assert mine.read_text() == "mine"


@pytest.mark.parametrize(("released", "command"), [("run", COMPARE), ("comparison", EVALUATE)])
def test_overwriting_clears_a_folder_of_a_release(released, command):
    shutil.copytree(SAVED.with_name("saved-9901d81") / released, "run", ignore=shutil.ignore_patterns("tensorboard"))
    assert main([*command, "--overwrite"]) == main([*command, "--out=alone"]) == 0
    assert tree("run") == tree("alone")


@pytest.mark.parametrize(
    ("command", "name"),
    [
        (EVALUATE, "values.csv"),
        (EVALUATE, "settings.json"),
        (EVALUATE, "tensorboard"),
        (EVALUATE, "report.html/mine"),
        ([*EVALUATE, "--by=state_plan"], "groups.csv"),
        (COMPARE, "models/2.npz"),
        (["record", "lqr", "--episodes=3", "--out=run"], "log.csv"),
    ],
)
def test_a_file_in_the_way_that_no_run_lists_is_refused_before_the_work(command, name, method, capsys):
    Path("run", name).parent.mkdir(parents=True)
    Path("run", name).write_text("mine")
    before = contents()
    assert f"{Path('run', name.removesuffix('/mine'))} is in the way" in refusal(capsys, *command, "--overwrite")[1]
    assert not method.tasks
    assert contents() == before


def test_no_input_is_overwritten(capsys):
    assert main(EVALUATE) == 0
    before = contents()
    for command in (
        [*EVALUATE, "--query=run/values.csv"],
        [*EVALUATE, "--target=run"],
        [*COMPARE, "--target=old=run/model.npz"],
        ["predict", "run", "log.csv", "--out=./log.csv"],
        ["predict", "run", "log.csv", "--out=run/model.npz"],
    ):
        assert "is an input" in refusal(capsys, *command, "--overwrite")[1]
    with pytest.raises(InputError, match="is an input"):
        evaluate("log.csv", 0).save("log.csv", overwrite=True)
    with pytest.raises(InputError, match="is an input"):
        evaluate("log.csv", 0, query="run/values.csv").write("run", overwrite=True)
    assert contents() == before


def test_writing_from_python_clears_the_earlier_run_too():
    assert main(COMPARE) == 0
    evaluate("log.csv", 0).write("run", overwrite=True)
    assert not {"models", "ranking.csv"} & set(tree("run"))


def test_a_list_of_files_reaches_nothing_outside_its_folder():
    assert main(EVALUATE) == 0
    settings = json.loads(Path("run/settings.json").read_text())
    Path("run/settings.json").write_text(
        json.dumps(settings | {"files": [*settings["files"], "../log.csv", str(Path("log.csv").resolve())]})
    )
    assert main([*EVALUATE, "--overwrite"]) == 0
    assert Path("log.csv").exists()


@pytest.mark.parametrize("flags", [[], ["--overwrite"]])
def test_of_two_runs_on_one_folder_the_second_is_refused_before_its_work(flags, method, capsys):
    with atomic_folder("run") as first:
        assert "Another run is writing to run" in refusal(capsys, *EVALUATE, *flags)[1]
        (first / "result.json").write_text("first")
    assert not method.tasks
    assert tree() == ["log.csv", "run", "run/result.json"]


@pytest.mark.parametrize("command", [EVALUATE, COMPARE])
def test_a_report_that_cannot_be_drawn_costs_no_numbers(command, monkeypatch, capsys):
    for kind in (Result, Comparison):
        monkeypatch.setattr(kind, "to_html", lambda _: 1 / 0)
    assert main([*command, "--json"]) == 0
    out, err = capsys.readouterr()
    assert json.loads(out) == json.loads(Path("run/result.json").read_text())
    assert load(next(Path("run").rglob("*.npz"))).episodes == 40
    assert "warning: The report could not be drawn (ZeroDivisionError" in err
    assert "report.html" not in tree("run")


@contextmanager
def room_for(size):
    """The system itself refuses to let a file grow past this many bytes."""
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def test_a_full_disk_gives_the_numbers_and_one_line_and_spares_the_earlier_run(capsys):
    assert main([*EVALUATE, "--json"]) == 0
    printed, before = capsys.readouterr().out, contents()
    with room_for(1000):
        out, line = refusal(capsys, *EVALUATE, "--json", "--overwrite")
    assert "Cannot write run" in line
    assert "Free some space" in line
    assert out == printed
    assert contents() == before


@pytest.mark.parametrize(
    "command",
    [
        ["predict", str(SAVED / "kernel_brm.npz"), str(SAVED / "states.csv"), "--out=values.csv"],
        ["record", "lqr", "--episodes=3", "--no-reference", "--out=run"],
    ],
    ids=lambda command: command[0],
)
def test_a_full_disk_gives_one_line_and_leaves_nothing(command, capsys):
    with room_for(100):
        assert "Free some space" in refusal(capsys, *command)[1]
    assert tree() == ["log.csv"]


def test_a_fit_with_no_room_for_its_events_still_prints_the_numbers(capsys):
    with room_for(0):
        assert main(["evaluate", "log.csv", "--gamma=0.5", "--method=paper", "--quiet", "--out=run"]) == 2
    out, err = capsys.readouterr()
    assert "difference" in out
    assert "Free some space" in err.splitlines()[-1]
    assert tree() == ["log.csv"]


def test_a_full_disk_under_a_background_writer_gives_one_line(method, monkeypatch, capsys):
    def write():
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    def estimate(task):
        writer = threading.Thread(target=write)
        writer.start()
        writer.join()
        return Myopic().estimate(task)

    monkeypatch.setattr(method, "estimate", estimate)
    assert "No space left" in refusal(capsys, *EVALUATE[:-1])[1]


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
def test_a_full_standard_output_gives_one_line(monkeypatch, capsys):
    with Path("/dev/full").open("w") as full, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", full)
        assert "No space left" in refusal(capsys, *EVALUATE)[1]
    assert load("run").episodes == 40


@pytest.mark.parametrize(
    "command",
    [EVALUATE, ["predict", "run", "log.csv"], ["evaluate", "run/log.csv", "--gamma=0"], ["record", "lqr", "--out=run"]],
)
def test_an_unreadable_folder_gives_one_line(command, monkeypatch, capsys):
    # Permissions do not bind an administrator, whom tests often run as.
    def denying(real):
        def call(path, *arguments, **options):
            if "run" in Path(path).parts[-2:] and (real is not stat or Path(path).name != "run"):
                raise PermissionError(errno.EACCES, os.strerror(errno.EACCES), str(path))
            return real(path, *arguments, **options)

        return call

    Path("run").mkdir()
    stat = Path.stat
    for name in ("iterdir", "open", "stat"):
        monkeypatch.setattr(Path, name, denying(getattr(Path, name)))
    line = refusal(capsys, *command)[1]
    assert "run" in line
    assert "Permission denied" in line


@pytest.mark.parametrize("fault", ["cut off", "wrong shape"])
def test_a_damaged_model_gives_one_line(fault, capsys):
    if fault == "cut off":
        Path("model.npz").write_bytes((SAVED / "kernel_brm.npz").read_bytes()[:2000])
    else:
        with np.load(SAVED / "kernel_brm.npz") as archive:
            arrays = dict(archive)
        name = next(name for name, array in arrays.items() if name.startswith("model/") and array.ndim == 1)
        np.savez("model.npz", **arrays | {name: arrays[name][:-1]})
    assert "model.npz is damaged" in refusal(capsys, "predict", "model.npz", str(SAVED / "states.csv"))[1]


def test_a_bug_keeps_its_traceback(method, monkeypatch):
    monkeypatch.setattr(method, "estimate", lambda task: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        main(EVALUATE)
    assert tree() == ["log.csv"]


@pytest.fixture
def _at_a_terminal():
    """A job in the background, as in CI, begins with Ctrl-C ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler


def press_ctrl_c(*_, **__):
    signal.raise_signal(signal.SIGINT)


@pytest.mark.usefixtures("_at_a_terminal")
@pytest.mark.parametrize(
    ("command", "hook"),
    [
        ([*EVALUATE, "--method=paper"], "on_train_batch_end"),
        ([*COMPARE, "--method=paper"], "on_train_batch_end"),
        (["fit", *SMALL_FIT], "on_train_batch_end"),
        (["test", f"--ckpt_path={SAVED / 'paper.ckpt'}"], "on_test_batch_end"),
        (["study", "alpha", "--smoke", "--workers=1"], "on_train_batch_end"),
    ],
    ids=lambda part: part[0],
)
def test_ctrl_c_inside_a_trainer_exits_with_130(command, hook, monkeypatch, capsys):
    class Pressing(Callback):
        pass

    setattr(Pressing, hook, press_ctrl_c)
    build = Trainer._run
    monkeypatch.setattr(
        Trainer, "_run", lambda self, *a, **k: self.callbacks.append(Pressing()) or build(self, *a, **k)
    )
    assert main(command) == 130
    assert not [name for name in tree() if name.split("/")[0] == "run" or ".partial" in name]
    assert "Traceback" not in capsys.readouterr().err


@pytest.mark.usefixtures("_at_a_terminal")
def test_ctrl_c_exits_with_130_even_if_a_library_calls_it_something_else(method, monkeypatch):
    def estimate(task):
        try:
            press_ctrl_c()
        except KeyboardInterrupt:
            failure = InputError("The policy failed.")
        raise failure

    monkeypatch.setattr(method, "estimate", estimate)
    assert main(EVALUATE) == 130


KILLED = """
import os, sys
from mixedac_pl.files import atomic_folder
with atomic_folder("run") as scratch:
    (scratch / "model.npz").write_text("half")
    os._exit(9)
"""


@pytest.mark.parametrize("made", [False, True])
def test_what_a_killed_run_left_blocks_nothing_and_is_cleared(made):
    if made:
        Path("run").mkdir()
    assert subprocess.run([sys.executable, "-c", KILLED], check=False).returncode == 9
    assert any(name.endswith("model.npz") for name in tree())
    assert main(EVALUATE) == 0
    assert not [name for name in tree() if ".partial" in name]
