"""Outputs that appear whole or not at all.

A writer works in a scratch folder, ``.partial-TAG``, while it holds the lock ``.partial-TAG.lock``. The system frees
the lock of a process that dies, which is how a later run tells leftovers from work in progress.
"""

import errno
import hashlib
import os
import re
import shutil
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from mixedac_pl.errors import InputError

_SCRATCH = re.compile(r"(\.partial-[0-9a-f]{16,})(\.lock)?")


def require_free(path: Path, *, overwrite: bool = False) -> None:
    """Refuse a path that holds something, unless asked to replace it. Scratch folders count for nothing."""
    with writing(path):
        taken = any(not _SCRATCH.fullmatch(one.name) for one in path.iterdir()) if path.is_dir() else path.exists()
    if taken and not overwrite:
        raise InputError(f"{path} already exists. Choose another path, or ask to overwrite it.")


@contextmanager
def atomic_file(path: str | os.PathLike[str], *, overwrite: bool = False) -> Iterator[Path]:
    """Yield a scratch path with the same ending, and move it to ``path`` if the block succeeds."""
    path = Path(path)
    with ExitStack() as held:
        with writing(path):
            if path.is_dir():
                raise InputError(f"{path} is a folder. Give the name of a file.")
            require_free(path, overwrite=overwrite)
            path.parent.mkdir(parents=True, exist_ok=True)
            _clear_leftovers(path.parent, _scratch_name(path))
            # Several processes may write one file at a time, as the workers of a study do.
            scratch = held.enter_context(_scratch(path.parent / (_scratch_name(path) + uuid.uuid4().hex)))
        yield scratch / path.name
        require_free(path, overwrite=overwrite)
        (scratch / path.name).replace(path)


@contextmanager
def atomic_folder(
    path: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    earlier: Callable[[Path], Iterable[Path]] = lambda folder: (),
) -> Iterator[Path]:
    """Yield a scratch folder, and move what it holds to ``path`` if the block succeeds. One run at a time may do so.

    Overwriting replaces the files of the same name, and removes those that ``earlier`` finds in ``path``. Whatever
    else the user keeps there stays.
    """
    with ExitStack() as held:
        given, path = path, Path(os.path.realpath(path))
        with writing(given):
            if path.exists() and not path.is_dir():
                raise InputError(f"{given} is a file. Give the name of a folder.")
            require_free(Path(given), overwrite=overwrite)
            fresh = held.enter_context(_claim(path)) / "new"
            # Another run may have finished since the first look.
            require_free(Path(given), overwrite=overwrite)
            fresh.mkdir()
        yield fresh
        with writing(given):
            if path.exists():
                _merge(fresh, path, list(earlier(path)))
            else:
                fresh.replace(path)


def is_out_of_space(error: BaseException) -> bool:
    """Whether a disk, a quota or a limit on a file's size has run out."""
    return isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


class _BusyError(Exception):
    """A living process holds that scratch folder."""


@contextmanager
def writing(path: str | os.PathLike[str]) -> Iterator[None]:
    """Turn what the system refuses into an ``InputError`` that names the destination."""
    try:
        yield
    except _BusyError:
        raise InputError(f"Another run is writing to {path}. Wait for it to end, or choose another path.") from None
    except OSError as error:
        remedy = "Free some space, or choose another disk." if is_out_of_space(error) else "Choose another path."
        raise InputError(f"Cannot write {path}: {error.strerror or error}. {remedy}") from error


def _scratch_name(path: Path) -> str:
    return f".partial-{hashlib.sha256(os.fsencode(path.name)).hexdigest()[:16]}"


@contextmanager
def _claim(folder: Path) -> Iterator[Path]:
    """The one scratch folder of a destination. It lies on the same file system, as only a rename there is atomic."""
    beside = folder.parent / _scratch_name(folder)
    if folder.is_dir():
        # A run that began before the folder existed works beside it.
        if beside.exists():
            _clear(beside)
        _clear_leftovers(folder)
        place = folder / beside.name
    else:
        folder.parent.mkdir(parents=True, exist_ok=True)
        place = beside
    with _scratch(place) as scratch:
        yield scratch


@contextmanager
def _scratch(folder: Path) -> Iterator[Path]:
    with _locked(folder) as is_exclusive:
        if is_exclusive:
            shutil.rmtree(folder, ignore_errors=True)
        elif folder.exists():
            raise InputError(f"{folder} belongs to another run. Delete it if that run has ended.")
        try:
            folder.mkdir()
            yield folder
        finally:
            shutil.rmtree(folder, ignore_errors=True)


@contextmanager
def _locked(scratch: Path) -> Iterator[bool]:
    """Hold a scratch folder's lock. Yields False on a file system that has no locks, as some clusters' do."""
    from filelock import FileLock, Timeout

    path = scratch.with_name(f"{scratch.name}.lock")
    lock = FileLock(path)
    try:
        # The last holder may have removed the file meanwhile, and a lock on a removed file keeps no one out.
        while not lock.is_locked:
            with suppress(FileNotFoundError):
                path.touch()
                before = path.stat()
                # Long enough for a run that is only clearing leftovers.
                lock.acquire(timeout=0.1)
                if os.path.samestat(path.stat(), before):
                    break
            lock.release()
            if not path.parent.is_dir():
                raise _BusyError
    except Timeout:
        lock.release()
        raise _BusyError from None
    except (NotImplementedError, OSError):
        lock.release()
    try:
        yield lock.is_locked
    finally:
        with suppress(OSError):
            path.unlink()
        lock.release()


def _clear(scratch: Path) -> None:
    with _locked(scratch) as is_exclusive:
        if is_exclusive:
            shutil.rmtree(scratch, ignore_errors=True)


def _clear_leftovers(folder: Path, prefix: str = "") -> None:
    """Remove the scratch folders of killed runs."""
    for name in {found[1] for one in folder.glob(f"{prefix}*") if (found := _SCRATCH.fullmatch(one.name))}:
        with suppress(_BusyError, OSError):
            _clear(folder / name)


def _merge(fresh: Path, folder: Path, earlier: list[Path]) -> None:
    """Take the old files out before the new ones go in, so that two runs never mix. A failure undoes every move."""
    arriving = {folder / file.relative_to(fresh): file for file in sorted(fresh.rglob("*")) if file.is_file()}
    if blocked := [place for place in arriving if place.is_dir()]:
        raise InputError(f"{blocked[0]} is a folder, and the run has a file of that name. Move it away.")
    leaving = [file for file in dict.fromkeys([*earlier, *arriving]) if file.is_file() or file.is_symlink()]
    moves = [(file, fresh.parent / f"old-{number}") for number, file in enumerate(leaving)]
    with ExitStack() as undo:
        for source, place in [*moves, *((file, place) for place, file in arriving.items())]:
            place.parent.mkdir(parents=True, exist_ok=True)
            shutil.move(source, place)
            undo.callback(shutil.move, place, source)
        undo.pop_all()
    for file in leaving:
        for emptied in file.relative_to(folder).parents[:-1]:
            with suppress(OSError):
                (folder / emptied).rmdir()
