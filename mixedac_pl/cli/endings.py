"""How a command ends: its exit code, and one line for a fault that is not the program's."""

import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from types import FrameType
from typing import Any

from mixedac_pl.errors import InputError
from mixedac_pl.files import is_out_of_space
from mixedac_pl.text import printable

REFUSED, INTERRUPTED, READER_GONE = 2, 130, 141


def exit_code(command: Callable[[], None]) -> int:
    """Run a command. Any exception that is left to rise is a bug, and keeps its traceback."""
    presses: list[int] = []
    try:
        with _noting_interrupts(presses), _raising_writers_faults():
            command()
            sys.stdout.flush()
    except BaseException as error:
        # Libraries disguise both: a Trainer exits with 1 on Ctrl-C, and torch.save has a RuntimeError for a full disk.
        causes = list(_causes(error))
        if presses or any(isinstance(cause, KeyboardInterrupt) for cause in causes):
            return INTERRUPTED
        _drop_unwritable_output()
        if isinstance(error, BrokenPipeError):
            return READER_GONE
        if (message := _message(causes)) is None:
            raise
        print("mixedac: error:", "\n".join(map(printable, message.split("\n"))), file=sys.stderr)
        return REFUSED
    return INTERRUPTED if presses else 0


def _message(causes: list[Any]) -> str | None:
    if isinstance(error := causes[0], InputError):
        return str(error)
    if full := next(filter(is_out_of_space, causes), None):
        return (
            f"Cannot write {full.filename or 'the output'}: {full.strerror}. Free some space, or choose another disk."
        )
    if isinstance(error, OSError) and error.errno is not None:
        return f"Cannot use {error.filename or 'a file'}: {error.strerror}. Check the path and its permissions."
    return None


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        error = error.__context__


@contextmanager
def _noting_interrupts(presses: list[int]) -> Iterator[None]:
    """Keep a record of Ctrl-C, whose exception an import or a library may swallow."""

    def note(number: int, frame: FrameType | None) -> None:
        presses.append(number)
        raise KeyboardInterrupt

    before = signal.getsignal(signal.SIGINT)
    if before is not signal.default_int_handler or threading.current_thread() is not threading.main_thread():
        yield
        return
    signal.signal(signal.SIGINT, note)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, before)


@contextmanager
def _raising_writers_faults() -> Iterator[None]:
    """TensorBoard writes from a thread, which would print a traceback of its own on a full disk."""
    before, faults = threading.excepthook, []

    def keep(failure: threading.ExceptHookArgs) -> None:
        if isinstance(failure.exc_value, OSError):
            faults.append(failure.exc_value)
        else:
            before(failure)

    threading.excepthook = keep
    try:
        yield
    finally:
        threading.excepthook = before
    if faults:
        raise faults[0]


def _drop_unwritable_output() -> None:
    """Python would fail again when it flushes on exit."""
    try:
        sys.stdout.flush()
    except OSError:
        with suppress(OSError):
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
