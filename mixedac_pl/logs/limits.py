"""The sizes that a log must keep to. The upper ones lie far above real use, and stop a wrong file early."""

from mixedac_pl.errors import InputError

MIN_STEPS = 10
MIN_GROUPS = 5  # With fewer, a log is split into blocks.
MAX_COLUMNS = 20_000
MAX_STATE_WIDTH = 10_000
MAX_CATEGORIES = 1_000
MAX_ACTIONS = 10_000
MAX_HISTORY = 1_000
MAX_MAGNITUDE = 1e100  # Sums of squares must stay finite.
MAX_LINE_BYTES = 2**22
MAX_LOADED_BYTES = 2**33
CHUNK_BYTES = 2**26  # Of dense states and probabilities that are held at once.
MAX_DOCUMENT_BYTES = 2**30
# A text log packs 3 to 50 times. Small files are spared, as a toy log of repeated rows packs far better.
MAX_PACKING = 300
PACKING_SPARED_BYTES = 2**27
# Parquet stores a constant column in next to nothing, so its cells are allowed far more.
PARQUET_SPARED_BYTES = 2**31


def check_width(name: str, columns: int) -> None:
    """Refuse a table with too many columns."""
    if columns > MAX_COLUMNS:
        raise InputError(
            f"{name} has {columns:,} columns or more, and the limit is {MAX_COLUMNS:,}. "
            "Give one row per decision, and reduce images or other wide states to features first."
        )


def check_loaded(name: str, size: int, limit: int = MAX_LOADED_BYTES) -> None:
    """Refuse what must be held whole and is too large."""
    if size > limit:
        raise InputError(
            f"{name} unpacks to {size / 2**30:,.1f} GiB or more, and the limit for loading it whole is "
            f"{limit / 2**30:g} GiB. Save it as Parquet, which can be streamed."
        )


def check_packing(name: str, packed: int, unpacked: int) -> None:
    """Refuse a file that grows out of all proportion when it is unpacked."""
    if unpacked > max(PACKING_SPARED_BYTES, MAX_PACKING * packed):
        raise InputError(
            f"{name} unpacks to more than {MAX_PACKING} times its size, which is the limit. "
            "If it really is a log, save it without compression."
        )
