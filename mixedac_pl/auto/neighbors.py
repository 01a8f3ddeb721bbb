"""Where the queries lie among the logged states: which steps matter to them, and whether any are near."""

import torch
from torch import Tensor, nn

from mixedac_pl.datamodules.batches import StateSummary
from mixedac_pl.functional.choices import scrambled
from mixedac_pl.functional.landmarks import squared_distances
from mixedac_pl.functional.pieces import joined
from mixedac_pl.modules.networks import placeholder
from mixedac_pl.modules.portable import Portable

_NEIGHBORS = 10
_REFERENCE, _PROBES, _WIDEST = 2048, 1024, 128
# Squared distances below this are rounding, and ties must count alike on every machine.
_TIE = 1e-9


class _Standardized(nn.Module, Portable):
    center: Tensor
    scale: Tensor
    points: Tensor

    def __init__(self) -> None:
        super().__init__()
        for name in ("center", "scale", "points"):
            self.register_buffer(name, placeholder())

    def _place(self, states: StateSummary, points: Tensor) -> None:
        self.center, self.scale = states.mean, states.inverse_std / max(len(states.mean), 1) ** 0.5
        self.points = points.new_zeros(0, min(len(self.center), _WIDEST))
        self.points = self._scaled(points)

    def _scaled(self, state: Tensor) -> Tensor:
        scaled, width = (state - self.center).mul_(self.scale).clamp_(-1e3, 1e3), self.points.shape[1]
        if scaled.shape[1] == width:
            return scaled
        # Adding columns up with random signs keeps distances about as they were.
        columns = torch.arange(scaled.shape[1], device=scaled.device)
        scaled.mul_(1 - 2 * (scrambled(columns, columns, 6) < 0.5).to(scaled))
        return nn.functional.pad(scaled, (0, -len(columns) % width)).unflatten(1, (-1, width)).sum(1)

    def _distances(self, state: Tensor) -> Tensor:
        return squared_distances(self._scaled(state), self.points)


class Interest(_Standardized):
    """How much a logged state resembles the queries: a nearest-neighbor ratio of their density to the log's.

    It depends on the state alone, so weights made from it leave every moment valid.
    """

    def fit(self, states: StateSummary, query: Tensor) -> None:
        """Draw a ball around each of a few queries, wide enough for some logged states and some other queries."""
        self._place(states, query)
        logged = self._distances(states.sample)
        among = squared_distances(self.points, self.points).kthvalue(len(self.points) // 32 + 1, 0).values
        radius = logged.kthvalue(min(_NEIGHBORS, len(logged)), 0).values.maximum(among)
        self.radius = radius.clamp(min=0) * (1 + _TIE) + _TIE
        self.share = 1 / (logged <= self.radius).sum(0).to(logged)

    def forward(self, state: Tensor) -> Tensor:
        """The ``[n]`` interest of ``[n, d]`` states, in no particular unit."""
        return joined((self._distances(part).le_(self.radius) @ self.share for part in state.split(2048)), len(state))


class Support(_Standardized):
    """How far a state lies from the log, against how far logged states lie from the other episodes."""

    usual: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("usual", placeholder())

    def fit(self, states: StateSummary, group: Tensor) -> None:
        """Keep some of the sample's states. ``group`` is the independent unit of each."""
        self._place(states, states.sample[:_REFERENCE])
        own = group[:_PROBES, None] == group[:_REFERENCE]
        nearest = self._distances(states.sample[:_PROBES]).masked_fill_(own, torch.inf).amin(1).clamp(min=0)
        self.usual = (nearest + _TIE).sort().values

    def forward(self, state: Tensor) -> tuple[Tensor, Tensor]:
        """The ``[m]`` support as in ``Prediction``, and the distance as a multiple of the largest usual one."""
        parts = state.split(2**19 // max(len(self.points), state.shape[1]) + 1)
        nearest = joined((self._distances(part).amin(1) for part in parts), len(state)).clamp(min=0)
        # The log says nothing of what happens when a column that it holds fixed moves.
        fixed = (self.scale == 0).nonzero()[:, 0]
        moved = (state[:, fixed] - self.center[fixed]).abs_() > 1e-6 * self.center[fixed].abs()
        nearest = nearest.masked_fill(moved.any(1), torch.inf)
        closer = torch.searchsorted(self.usual, nearest).to(nearest)
        return 1 - closer / len(self.usual), (nearest / self.usual[-1]).sqrt()


def thinned(rows: Tensor, count: int) -> Tensor:
    """At most ``count`` rows, drawn at random. Which ones depends on the number of rows alone."""
    if len(rows) <= count:
        return rows
    return rows[torch.randperm(len(rows), generator=torch.Generator().manual_seed(0), device="cpu")[:count]]
