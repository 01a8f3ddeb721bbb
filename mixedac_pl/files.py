"""Outputs that appear whole or not at all, and that replace nothing but an earlier output.

A writer works in a scratch folder, ``.partial-TAG*``, while it holds the lock ``.partial-TAG.lock``. The system frees
the lock of a process that is killed, so the next holder may clear whatever scratch it finds.
"""

import errno
import hashlib
import os
import shutil
import signal
import sys
import threading
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory

from mixedac_pl.errors import InputError

AnyPath = str | os.PathLike[str]

_SCRATCH = ".partial-"
_TERMINATIONS = [number for number in signal.Signals if number.name in ("SIGTERM", "SIGHUP")]


def require_free(path: Path, *, overwrite: bool = False, inputs: Iterable[AnyPath] = ()) -> None:
    """Refuse a ``path`` that holds something unless ``overwrite`` is set, and always if it is one of the ``inputs``."""
    with writing(path):
        taken = any(not one.name.startswith(_SCRATCH) for one in path.iterdir()) if path.is_dir() else path.exists()
    if taken and not overwrite:
        raise InputError(f"{path} already exists. Choose another path, or ask to overwrite it.")
    for source in (Path(os.path.expanduser(one)) for one in inputs):  # noqa: PTH111 (It never raises.)
        with suppress(OSError):
            if source.samefile(path) or source.samefile(path.parent):
                raise InputError(f"{path} is an input of this run, and is never overwritten. Choose another path.")


@contextmanager
def atomic_file(path: AnyPath, *, overwrite: bool = False) -> Iterator[Path]:
    """Yield a scratch path with the same ending, and move it to ``path`` if the block succeeds."""
    path = Path(path)
    if os.path.isdir(path):  # noqa: PTH112 (It never raises.)
        raise InputError(f"{path} is a folder. Give the name of a file.")
    require_free(path, overwrite=overwrite)
    # Several processes may write one file, as the workers of a study do. They take turns.
    with _scratch(path, path.parent, wait=True) as scratch:
        yield scratch / path.name
        require_free(path, overwrite=overwrite)
        (scratch / path.name).replace(path)


@contextmanager
def atomic_folder(
    path: AnyPath,
    *,
    overwrite: bool = False,
    earlier: Callable[[Path], Iterable[str]] = lambda folder: (),
    names: Collection[str] = (),
    inputs: Collection[AnyPath] = (),
) -> Iterator[Path]:
    """Yield a scratch folder, and move what it holds to ``path`` if the block succeeds. One run at a time may do so.

    Args:
        path: The destination.
        overwrite: Whether it may hold anything. The earlier run's files are then removed, and all others stay.
        earlier: Gives the files that the run in a folder lists as its own, relative to that folder.
        names: The files that the block will write. Anything else in their place is refused before it begins.
        inputs: The files and folders that the block reads. If one of them would be removed, that is refused too.
    """
    folder = Path(path)
    with writing(folder):
        if folder.exists() and not folder.is_dir():
            raise InputError(f"{folder} is a file. Give the name of a folder.")
    with ExitStack() as held:
        if not folder.exists():
            held.callback(_remove_if_empty, folder)
        scratch = held.enter_context(_scratch(folder, folder, wait=False))
        require_free(folder, overwrite=overwrite)
        fresh = scratch / "new"
        with writing(folder):
            listed = (folder / name for name in earlier(folder))
            leaving = [file for file in listed if file.parent.resolve().is_relative_to(folder.resolve())]
            for file in filter(Path.is_file, leaving):
                require_free(file, overwrite=True, inputs=inputs)
            _require_room(folder, names, leaving)
            fresh.mkdir()
        yield fresh
        with writing(folder):
            _replace(leaving, fresh, folder)


def is_out_of_space(error: BaseException) -> bool:
    """Whether a disk, a quota or a limit on a file's size has run out."""
    return isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


@contextmanager
def writing(path: AnyPath) -> Iterator[None]:
    """Turn what the system refuses into an ``InputError`` that names the destination."""
    try:
        yield
    except OSError as error:
        remedy = "Free some space, or choose another disk." if is_out_of_space(error) else "Choose another path."
        raise InputError(f"Cannot write {path}: {error.strerror or error}. {remedy}") from error


@contextmanager
def _scratch(destination: Path, folder: Path, *, wait: bool) -> Iterator[Path]:
    """A scratch folder in ``folder``, which is on the destination's file system, as only a rename there is atomic."""
    from filelock import FileLock, Timeout

    prefix = _SCRATCH + hashlib.sha256(os.fsencode(destination.resolve().name)).hexdigest()[:16]
    lock = folder / f"{prefix}.lock"
    with ExitStack() as held:
        if threading.current_thread() is threading.main_thread():
            # By default these signals end the process on the spot, which would leave the scratch behind.
            for number in (one for one in _TERMINATIONS if signal.getsignal(one) is signal.SIG_DFL):
                held.callback(signal.signal, number, signal.signal(number, lambda number, _: sys.exit(128 + number)))
        with writing(destination):
            folder.mkdir(parents=True, exist_ok=True)
            try:
                held.enter_context(FileLock(lock, blocking=wait))
            except Timeout:
                remedy = "Wait for it to end, or choose another path."
                raise InputError(f"Another run is writing to {destination}. {remedy}") from None
            held.callback(_unlink, lock)
            for leftover in filter(Path.is_dir, folder.glob(f"{prefix}*")):
                shutil.rmtree(leftover)
            scratch = held.enter_context(TemporaryDirectory(prefix=prefix, dir=folder, ignore_cleanup_errors=True))
        yield Path(scratch)


def _require_room(folder: Path, names: Iterable[str], leaving: Collection[Path]) -> None:
    for name in map(Path, names):
        place, parents = folder / name, [folder / parent for parent in name.parents]
        is_taken = place.is_dir() or (os.path.lexists(place) and place not in leaving)
        for blocked in [place] if is_taken else filter(Path.is_file, parents):
            raise InputError(
                f"{blocked} is in the way, and no earlier run lists it as its own, so it is not overwritten. "
                "Move it away, or choose another folder."
            )


def _replace(leaving: list[Path], fresh: Path, folder: Path) -> None:
    """Take the old files out before the new ones go in, so that two runs never mix. A failure undoes every move."""
    arriving = [file.relative_to(fresh).as_posix() for file in sorted(fresh.rglob("*")) if file.is_file()]
    _require_room(folder, arriving, leaving)
    moves = [(file, fresh.with_name(str(at))) for at, file in enumerate(dict.fromkeys(leaving)) if file.is_file()]
    with ExitStack() as undo:
        for source, place in moves + [(fresh / name, folder / name) for name in arriving]:
            place.parent.mkdir(parents=True, exist_ok=True)
            shutil.move(source, place)
            undo.callback(shutil.move, place, source)
        undo.pop_all()
    for file in leaving:
        for parent in file.relative_to(folder).parents[:-1]:
            _remove_if_empty(folder / parent)


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()


def _unlink(lock: Path) -> None:
    with suppress(OSError):  # Windows refuses while the file is open, and its lock removes the file itself.
        lock.unlink()
