"""Numbers that are looked up by the exact value of a row."""

import torch
from torch import Tensor, nn

from mixedac_pl.modules.networks import placeholder
from mixedac_pl.modules.portable import Portable


def keys_of(rows: Tensor) -> Tensor:
    """A whole number for each of ``[..., d]`` rows, the same on any machine.

    >>> keys = keys_of(torch.tensor([[0.0, 1.0], [1.0, 0.0], [-0.0, 1.0]]))
    >>> (keys == keys[0]).tolist()
    [True, False, True]
    """
    bits = (rows.double() + 0).contiguous().view(torch.int64)
    return mixed(bits, torch.arange(rows.shape[-1], device=rows.device)).sum(-1)


def mixed(key: Tensor, other: Tensor) -> Tensor:
    """One key for a pair of whole numbers."""
    key = key + (other + 1) * 0x1C69B3F74AC4AE35
    for factor in (0x2545F4914F6CDD1D, 0x369DEA0F31A53F85):
        key = (key ^ (key >> 29)) * factor
    return key


def first_of(keys: Tensor) -> tuple[Tensor, Tensor]:
    """The distinct ones of ``[n]`` keys, sorted, and where each first stands."""
    distinct, kind = keys.unique(return_inverse=True)
    places = torch.arange(len(keys), device=keys.device)
    return distinct, torch.zeros_like(distinct).scatter_reduce_(0, kind, places, "amin", include_self=False)


def place_of(keys: Tensor, wanted: Tensor) -> Tensor:
    """Where some keys stand among sorted ones. One that is not there gets the place past the end."""
    place = torch.searchsorted(keys, wanted.contiguous())
    return torch.where(nn.functional.pad(keys, (0, 1))[place] == wanted, place, len(keys))


class Table(nn.Module, Portable):
    """Gives ``[n, J]`` numbers for the rows that it holds, and other ones, at first 0, for all the rest.

    Attributes:
        columns: ``[d]`` bool, those that tell rows apart.
        keys: ``[K]``, sorted.
        entries: ``[K + 1, J]``. The last is for unknown rows.
    """

    columns: Tensor
    keys: Tensor
    entries: Tensor

    def __init__(self) -> None:
        super().__init__()
        for name in ("columns", "keys", "entries"):
            self.register_buffer(name, placeholder())

    def fit(self, rows: Tensor, entries: Tensor, columns: Tensor | None = None) -> "Table":
        """Hold the mean of the entries of equal rows."""
        self.columns = rows.new_ones(rows.shape[1], dtype=torch.bool) if columns is None else columns
        self.keys, place, count = keys_of(rows[:, self.columns]).unique(return_inverse=True, return_counts=True)
        self.entries = entries.new_zeros(len(count) + 1, entries.shape[1]).index_add_(0, place, entries)
        self.entries[:-1] /= count[:, None]
        return self

    def forward(self, rows: Tensor) -> Tensor:
        """Look up ``[n, d]`` rows."""
        return self.entries[place_of(self.keys, keys_of(rows[:, self.columns]))]
