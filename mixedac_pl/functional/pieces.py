"""Rows that are worked out a piece at a time."""

from collections.abc import Iterable

from torch import Tensor


def joined(pieces: Iterable[Tensor], most: int) -> Tensor:
    """As ``torch.cat`` of at least one piece, with at most ``most`` rows in all, but each is let go once it is copied.

    Small results that outlive large temporaries can stop glibc from reusing the memory between them. On some runs and
    not on others, a long loop then grows by gigabytes.

    >>> import torch
    >>> joined(torch.arange(5).split(2), 8).tolist()
    [0, 1, 2, 3, 4]
    """
    whole, count = Tensor(), 0
    for piece in pieces:
        whole = whole if count else piece.new_empty(most, *piece.shape[1:])
        whole[count : count + len(piece)] = piece
        count += len(piece)
        del piece
    return whole[:count]
