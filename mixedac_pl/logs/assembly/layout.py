"""How an unbroken piece of an episode is found among the sorted records."""

from enum import IntEnum

import numpy as np

__all__: list[str] = []


class Ending(IntEnum):
    """Where the state after a piece's last step is found."""

    NOWHERE = 0
    NEXT_ROW = 1
    NEXT_STATE = 2
    CENSORED = 3  # The step went on, and the log does not say where to.


PIECE = np.dtype(
    [
        *((name, "i8") for name in ("begin", "length", "first_step", "unit", "episode", "first_row")),
        ("hash", "u8"),
        ("reward", "f8"),
        ("ending", "i1"),
        ("owner", "i4"),
    ]
)
"""``begin`` is a place in the owner's store, and ``first_row`` the row at which the piece's episode first appears."""
