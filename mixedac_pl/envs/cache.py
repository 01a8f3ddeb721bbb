"""Simulated arrays, kept on disk in pieces under a hash of all that determines them."""

import hashlib
import json
import os
import sys
import warnings
import zipfile
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock
from platformdirs import user_cache_path
from tqdm import tqdm

from mixedac_pl.errors import InputError
from mixedac_pl.files import atomic_file
from mixedac_pl.workers import in_parallel

Arrays = dict[str, np.ndarray]

# Raise this whenever the same key would come to stand for other numbers.
_VERSION = 1


def cache_root() -> Path:
    """The folder named by ``MIXEDAC_CACHE``, or else the user's cache folder."""
    return Path(os.environ.get("MIXEDAC_CACHE") or user_cache_path("mixedac-pl")).expanduser()


@dataclass(frozen=True)
class Piece:
    """Arrays that are computed at most once, however many processes ask for them.

    Attributes:
        path: Where they are kept.
        compute: Makes them. It must be picklable to run in a worker.
    """

    path: Path
    compute: Callable[[], Arrays]

    @classmethod
    def keyed(cls, folder: str, key: Mapping[str, Any], compute: Callable[[], Arrays]) -> "Piece":
        """Place a piece by ``key``, which holds, as JSON values or NumPy integers, all that its numbers depend on."""
        digest = hashlib.sha256(json.dumps(key, sort_keys=True, default=int).encode()).hexdigest()[:32]
        return cls(cache_root() / f"v{_VERSION}" / folder / f"{digest}.npz", compute)

    def load(self) -> Arrays | None:
        """The stored arrays, or None if they are missing or damaged."""
        try:
            with self.path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
                return dict(stored)
        except (OSError, ValueError, EOFError, zipfile.BadZipFile):
            return None

    def get(self) -> Arrays:
        """The stored arrays, computed first if need be."""
        if (arrays := self.load()) is not None:
            return arrays
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            with FileLock(self.path.with_suffix(".lock")):
                # Whoever held the lock may have been computing this very piece.
                if (arrays := self.load()) is None:
                    arrays = self.compute()
                    with atomic_file(self.path, overwrite=True) as scratch:
                        np.savez(scratch, **arrays)  # type: ignore[arg-type]
        except (OSError, InputError):
            message = f"Cannot cache simulations in {cache_root()}. Set MIXEDAC_CACHE to a writable folder."
            warnings.warn(message, stacklevel=1)
        return self.compute() if arrays is None else arrays


def gather(pieces: Sequence[Piece], description: str, workers: int | None = None) -> Arrays:
    """Join the pieces' arrays along their first axis, computing in parallel those that are not stored yet."""
    stored = [piece.load() for piece in pieces]
    missing = [piece for piece, arrays in zip(pieces, stored, strict=True) if arrays is None]
    fresh = []
    if missing:
        # A forked worker need not import torch again, nor the caller's script. Only on Linux is forking safe.
        computed = in_parallel(Piece.get, missing, workers, "fork" if sys.platform == "linux" else "spawn")
        # Where standard error is a file, every redraw stays in it.
        interval = 0.1 if sys.stderr.isatty() else 10
        done = len(pieces) - len(missing)
        fresh = list(tqdm(computed, description, len(pieces), initial=done, mininterval=interval, delay=1))
    parts = [fresh.pop(0) if arrays is None else arrays for arrays in stored]
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
