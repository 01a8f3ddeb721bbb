"""State columns that take only a few values."""

from collections.abc import Iterable, Mapping

import torch
from torch import Tensor, nn

from mixedac_pl.modules.networks import placeholder
from mixedac_pl.modules.portable import Portable

# A column of numbers with more values than this is a measure, and no code.
MOST_LEVELS = 12


class Levels(nn.Module, Portable):
    """``B`` blocks of columns with ``K`` levels in all: the marks of a category, or one column of a few numbers.

    Attributes:
        coder: ``[d, B]``, which gives each block's level a number of its own.
        codes: ``[B, L]``, those numbers, padded with NaN.
        rows: ``[K, d]``, what each level puts in its block's columns.
    """

    coder: Tensor
    codes: Tensor
    rows: Tensor

    def __init__(self) -> None:
        super().__init__()
        for name in ("coder", "codes", "rows"):
            self.register_buffer(name, placeholder())

    def fit(self, state: Tensor, blocks: Iterable[slice]) -> "Levels":
        """Keep those of some blocks that have a few levels among ``[n, d]`` states."""
        coders, codes, rows = [], [], []
        for block in blocks:
            coder = torch.zeros_like(state[0])
            coder[block] = torch.arange(1, len(coder[block]) + 1, device="cpu")
            found, kind = (state @ coder).unique(return_inverse=True)
            if 1 < len(found) <= max(MOST_LEVELS, len(coder[block]) + 1):
                coders.append(coder[:, None])
                codes.append(found)
                rows.append(state.new_zeros(len(found), len(coder)).index_copy_(0, kind, state * (coder > 0)))
        self.coder, self.rows = torch.cat([state[:0].T, *coders], 1), torch.cat([state[:0], *rows])
        self.codes = nn.utils.rnn.pad_sequence(codes, True, torch.nan) if codes else state.new_zeros(0, 1)
        return self

    @property
    def known(self) -> Tensor:
        """``[B, L]`` bool, the places that are no padding."""
        return ~self.codes.isnan()

    @property
    def columns(self) -> Tensor:
        """``[d]`` bool, those in any block."""
        return self.coder.any(1)

    @property
    def _is_coded(self) -> Tensor:
        return (self.coder.count_nonzero(0) == 1) & (self.known.sum(1) > 2)

    def marks(self, state: Tensor) -> Tensor:
        """``[..., B, L]`` bool, the level of each block. One that was never seen has no mark."""
        return (state @ self.coder)[..., None] == self.codes

    def forward(self, state: Tensor) -> Tensor:
        """``[..., K]`` marks as numbers, of the coded columns alone."""
        return self.marks(state)[..., self.known & self._is_coded[:, None]].to(state)


def blocks_of(state: Tensor, columns: Mapping[str, slice]) -> list[slice]:
    """Each column of ``[n, d]`` states alone, but those that mark the labels of one of the user's ``columns``."""

    def are_marks(part: Tensor) -> bool:
        return part.shape[1] > 1 and bool(((part == 0) | (part == 1)).all() and (part.sum(1) <= 1).all())

    marks = [part for part in columns.values() if are_marks(state[:, part])]
    taken = {at for part in marks for at in range(part.start, part.stop)}
    return [*marks, *(slice(at, at + 1) for at in range(state.shape[1]) if at not in taken)]


def coded_blocks(state: Tensor) -> list[slice]:
    """Each column of ``[n, d]`` states that holds a few values, but more than two."""
    return [slice(at, at + 1) for at, column in enumerate(state.T) if 2 < len(column.unique()) <= MOST_LEVELS]
