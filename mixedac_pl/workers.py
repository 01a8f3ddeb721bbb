"""Independent pieces of work, spread over processes."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from typing import TypeVar

import torch

from mixedac_pl.errors import InputError

S = TypeVar("S")
T = TypeVar("T")


def in_parallel(work: Callable[[S], T], pieces: Sequence[S], workers: int | None, start: str = "spawn") -> Iterator[T]:
    """The result of each piece, in order. Workers have one thread each; None takes all cores, and 1 stays here."""
    workers = min(workers or _free_cores(), len(pieces))
    if workers <= 1:
        yield from map(work, pieces)
        return
    try:
        with ProcessPoolExecutor(workers, multiprocessing.get_context(start), _follow_parent) as pool:
            yield from pool.map(work, pieces)
    except BrokenProcessPool as error:
        message = "A worker died, perhaps for lack of memory. Finished work is kept: run again with fewer workers."
        raise InputError(message) from error


def _free_cores() -> int:
    # A worker of someone else's pool already has its share of the machine.
    if multiprocessing.parent_process() is not None:
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _follow_parent() -> None:
    """End this worker when its parent is killed, as it would wait for work forever, and silently on Ctrl-C."""

    def watch() -> None:
        multiprocessing.parent_process().join()  # type: ignore[union-attr]
        os._exit(1)

    torch.set_num_threads(1)
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    threading.Thread(target=watch, daemon=True).start()
