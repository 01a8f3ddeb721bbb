"""NumPy and HDF5 files of flat arrays, as D4RL lays them out. Nothing in them is unpickled or followed elsewhere."""

import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from mixedac_pl.errors import InputError
from mixedac_pl.logs.limits import check_loaded, check_packing


@contextmanager
def damage_reported(path: Path) -> Iterator[None]:
    """Turn whatever a library raises for a broken file into a message."""
    try:
        yield
    except InputError:
        raise
    except UnicodeError as error:
        raise InputError(f"{path} has bytes that are no text ({error}). Name its encoding with --encoding.") from error
    except Exception as error:
        if isinstance(error, OSError) and error.filename:
            raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
        raise InputError(f"{path} is cut off or damaged ({error}). Copy or save it again.") from error


def zip_members(path: Path) -> dict[str, int]:
    """The unpacked size of each member, within the limits. ``zipfile`` never unpacks more than is declared."""
    with zipfile.ZipFile(path) as archive:
        members = {member.filename: member.file_size for member in archive.infolist()}
    check_packing(str(path), path.stat().st_size, sum(members.values()))
    check_loaded(str(path), sum(members.values()))
    return members


def read_numpy(path: Path) -> Any:
    """The array of an NPY file, or those of an NPZ file by name."""
    with path.open("rb") as file:
        try:
            loaded = np.load(file, allow_pickle=False)
            return loaded if isinstance(loaded, np.ndarray) else {key.replace("/", "_"): loaded[key] for key in loaded}
        except ValueError as error:
            if "pickle" not in str(error):
                raise
            raise InputError(
                f"{path} holds pickled objects, which can run code and are never loaded. "
                "Save arrays of numbers, or of text with array.astype(str)."
            ) from error


@contextmanager
def open_hdf5(path: Path) -> Iterator[Any]:
    import h5py

    with damage_reported(path), h5py.File(path, "r") as file:
        yield file


def member(group: Any, key: str, path: Path) -> Any:
    """A group's member, unless it lies in another file."""
    import h5py

    if not isinstance(group.get(key, getlink=True), h5py.ExternalLink | h5py.SoftLink):
        found = group[key]
        if not (isinstance(found, h5py.Dataset) and (found.is_virtual or found.external)):
            return found
    raise InputError(f"{path}: {key} is a link to data elsewhere, which is not followed. Save the data in its place.")


def read_group(group: Any, path: Path, ranks: range = range(1, 33)) -> dict[str, np.ndarray]:
    """The arrays with any of these ``ranks`` under an HDF5 group, each named by the keys that lead to it."""
    import h5py

    datasets, pending, visited = {}, [("", group)], set()
    while pending:
        prefix, parent = pending.pop(0)
        for key in sorted(set(parent) - {"metadata"}):
            found, name = member(parent, key, path), prefix + key.removeprefix("_index_")
            if isinstance(found, h5py.Dataset) and found.ndim in ranks:
                datasets[name] = found
            elif isinstance(found, h5py.Group) and found.id not in visited:
                visited.add(found.id)
                pending.append((f"{name}_", found))
    size = sum(dataset.nbytes for dataset in datasets.values())
    check_packing(str(path), path.stat().st_size, size)
    check_loaded(str(path), size)
    return {
        name: (found.asstr("utf-8") if found.dtype.kind in "OS" and h5py.check_string_dtype(found.dtype) else found)[()]
        for name, found in datasets.items()
    }
