import shutil
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from mixedac_pl.errors import InputError
from mixedac_pl.files import atomic_file, atomic_folder


def texts(folder):
    return {path.relative_to(folder).as_posix(): path.is_file() and path.read_text() for path in folder.rglob("*")}


@pytest.mark.parametrize("exists", [False, True])
def test_of_runs_that_start_together_exactly_one_writes(tmp_path, exists):
    def run(folder, start, name):
        start.wait()
        try:
            with atomic_folder(folder) as scratch:
                (scratch / name).write_text(name)
        except InputError:
            return None
        return name

    for attempt in range(10):
        folder, start = tmp_path / str(attempt), threading.Barrier(4)
        if exists:
            folder.mkdir()
        with ThreadPoolExecutor(4) as pool:
            (winner,) = filter(None, pool.map(run, [folder] * 4, [start] * 4, "abcd"))
        assert texts(folder) == {winner: winner}
    assert len(list(tmp_path.iterdir())) == 10


@pytest.mark.parametrize("failing", range(4))
def test_an_interruption_between_any_two_moves_leaves_the_earlier_run(tmp_path, monkeypatch, failing):
    for name in ("kept", "replaced", "removed"):
        (tmp_path / name).write_text("old")
    before, move, calls = texts(tmp_path), shutil.move, iter(range(99))

    def interrupted(source, place):
        if next(calls) == failing:
            raise KeyboardInterrupt
        move(source, place)

    def overwrite():
        with atomic_folder(tmp_path, overwrite=True, earlier=lambda folder: ["removed", "replaced"]) as scratch:
            for name in ("added", "replaced"):
                (scratch / name).write_text("new")

    monkeypatch.setattr(shutil, "move", interrupted)
    with pytest.raises(KeyboardInterrupt):
        overwrite()
    assert texts(tmp_path) == before
    overwrite()
    assert texts(tmp_path) == {"kept": "old", "replaced": "new", "added": "new"}


def ended_by(number, writer, path):
    script = (
        f"import signal, mixedac_pl.files as f\nwith f.{writer}({str(path)!r}) as scratch:\n"
        f"    (scratch.parent / 'rows').write_text('rows'); signal.raise_signal({number})"
    )
    return subprocess.run([sys.executable, "-c", script], check=False).returncode


def test_a_file_clears_a_killed_writers_scratch(tmp_path):
    ended_by(signal.SIGKILL, "atomic_file", tmp_path / "values.csv")
    assert "rows" in texts(tmp_path).values()
    with atomic_file(tmp_path / "values.csv") as scratch:
        scratch.write_text("whole")
    assert texts(tmp_path) == {"values.csv": "whole"}


@pytest.mark.parametrize("writer", ["atomic_file", "atomic_folder"])
def test_a_terminated_writer_leaves_nothing(tmp_path, writer):
    assert ended_by(signal.SIGTERM, writer, tmp_path / "out") == 143
    assert texts(tmp_path) == {}


def test_writers_of_one_file_take_turns(tmp_path):
    def write(text):
        with atomic_file(tmp_path / "unit", overwrite=True) as scratch:
            scratch.write_text(text)

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(write, "abcd" * 5))
    assert texts(tmp_path) in [{"unit": text} for text in "abcd"]


def test_a_file_that_appeared_meanwhile_is_not_replaced(tmp_path):
    def write(path):
        with atomic_file(path) as scratch:
            scratch.write_text("late")
            path.write_text("early")

    with pytest.raises(InputError, match="already exists"):
        write(tmp_path / "values.csv")
    assert texts(tmp_path) == {"values.csv": "early"}
