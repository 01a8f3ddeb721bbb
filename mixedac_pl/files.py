"""Outputs that appear whole or not at all."""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from mixedac_pl.errors import InputError

__all__: list[str] = []


def require_free(path: Path, *, overwrite: bool = False) -> None:
    """Refuse a path that holds something, unless asked to replace it. An empty folder holds nothing."""
    taken = any(path.iterdir()) if path.is_dir() else path.exists()
    if taken and not overwrite:
        raise InputError(f"{path} already exists. Choose another path, or ask to overwrite it.")


@contextmanager
def atomic_file(path: str | os.PathLike[str], *, overwrite: bool = False) -> Iterator[Path]:
    """Yield a scratch path with the same ending, and move it to ``path`` if the block succeeds."""
    path = Path(path)
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give the name of a file.")
    require_free(path, overwrite=overwrite)
    with _scratch(path) as folder:
        yield folder / path.name
        (folder / path.name).replace(path)


@contextmanager
def atomic_folder(path: str | os.PathLike[str], *, overwrite: bool = False) -> Iterator[Path]:
    """Yield a scratch folder, and move what it holds to ``path`` if the block succeeds.

    Overwriting replaces the entries of the same name. Whatever else the user keeps in ``path`` stays.
    """
    path = Path(path).resolve()
    if path.exists() and not path.is_dir():
        raise InputError(f"{path} is a file. Give the name of a folder.")
    require_free(path, overwrite=overwrite)
    with _scratch(path) as folder:
        fresh = folder / "new"
        fresh.mkdir()
        yield fresh
        if not path.exists():
            fresh.replace(path)
            return
        for entry in list(fresh.iterdir()):
            if (path / entry.name).is_dir():
                (path / entry.name).replace(folder / f"old-{entry.name}")
            entry.replace(path / entry.name)


@contextmanager
def _scratch(path: Path) -> Iterator[Path]:
    # On the destination's file system, because only a rename within one is atomic.
    folder = (path if path.is_dir() else path.parent) / f".partial-{uuid.uuid4().hex}"
    try:
        folder.mkdir(parents=True)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another path.") from error
    try:
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)
