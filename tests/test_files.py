import shutil
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import filelock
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
        with atomic_folder(tmp_path, overwrite=True, earlier=lambda folder: [folder / "removed"]) as scratch:
            for name in ("added", "replaced"):
                (scratch / name).write_text("new")

    monkeypatch.setattr(shutil, "move", interrupted)
    with pytest.raises(KeyboardInterrupt):
        overwrite()
    assert texts(tmp_path) == before
    overwrite()
    assert texts(tmp_path) == {"kept": "old", "replaced": "new", "added": "new"}


def test_a_file_clears_a_killed_writers_scratch_but_not_a_living_ones(tmp_path):
    path = tmp_path / "values.csv"
    script = f"import os, mixedac_pl.files as f\nwith f.atomic_file({str(path)!r}): os._exit(0)"
    subprocess.run([sys.executable, "-c", script], check=True)
    assert texts(tmp_path)
    with atomic_file(path, overwrite=True) as slow:
        slow.write_text("slow")
        with atomic_file(path, overwrite=True) as quick:
            quick.write_text("quick")
    assert texts(tmp_path) == {"values.csv": "slow"}


def test_a_file_that_appeared_meanwhile_is_not_replaced(tmp_path):
    def write(path):
        with atomic_file(path) as scratch:
            scratch.write_text("late")
            path.write_text("early")

    with pytest.raises(InputError, match="already exists"):
        write(tmp_path / "values.csv")
    assert texts(tmp_path) == {"values.csv": "early"}


def test_a_file_system_without_locks_still_serves_one_run_at_a_time(tmp_path, monkeypatch):
    def unsupported(*_, **__):
        raise NotImplementedError

    monkeypatch.setattr(filelock.FileLock, "acquire", unsupported)
    with atomic_folder(tmp_path / "run") as scratch:
        Path(scratch, "a").write_text("first")
        with pytest.raises(InputError, match="belongs to another run"), atomic_folder(tmp_path / "run"):
            pass
    assert texts(tmp_path) == {"run": False, "run/a": "first"}
