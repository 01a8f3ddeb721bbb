"""The states that a question is about, valued a chunk at a time and shared among the ranks."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mixedac_pl.auto.estimate.mixture_value import MixtureValue, Valued
from mixedac_pl.datamodules.base import EpisodesDataModule
from mixedac_pl.estimates import Prediction
from mixedac_pl.logs.episodes import Episodes

__all__: list[str] = []

_ROWS = 2048


class Asked(NamedTuple):
    """The ``[m, d]`` queries with their history. Without any, it is the starts, or ``everywhere`` all logged states."""

    query: Tensor | None = None
    history: Tensor | None = None
    everywhere: bool = False

    def mean_features(self, model: MixtureValue) -> Tensor | None:
        """The ``[D]`` mean features of the queries."""
        if self.query is None:
            return None
        parts = model.history(self.query.to(model.support.center), self.history).split(_ROWS)
        return torch.stack([model.basis(part).sum(0) for part in parts]).sum(0) / len(self.query)

    def centered(self, model: MixtureValue, data: EpisodesDataModule, mean: float) -> Prediction:
        """Shift a model so that the values asked for have a mean, and give them in order. Every rank gets all."""
        mine = [(place.cpu(), *model.assess(state)) for place, state in self._parts(model, data)]
        places, *fields = zip(*(part for rank in data.ranks.gather(mine) for part in rank), strict=True)
        order = torch.cat(places).argsort()
        # Field by field, as there may be millions of states.
        valued = Valued(*(torch.cat(field)[order] for field in fields))
        shift = mean - self._mean(valued.value, data)
        model.theta[-1] += shift
        return model.prediction(valued._replace(value=valued.value + shift))

    def distance(self, model: MixtureValue, data: EpisodesDataModule) -> Tensor:
        """The queries' distances from the sample, but 0 for a far one that is a row of the whole log."""
        distance = torch.zeros(1) if self.query is None else model.support(self.query.to(model.theta))[1].cpu()
        rows = (distance > 1).nonzero()[:, 0]
        if self.query is None or not len(rows):
            return distance
        mixer = torch.rand(self.query.shape[1], dtype=torch.float64, generator=torch.Generator().manual_seed(0))
        keys = (self.query.cpu()[rows] * mixer).sum(1)

        def counts(log: Episodes) -> list[Tensor]:
            logged = (torch.cat([log.state, log.last_state[~log.terminal]]).cpu() * mixer).sum(1)
            return [torch.isin(keys, logged).to(log.state)]

        return distance.index_fill(0, rows[data.episodes("all").total(counts)[0].cpu() > 0], 0)

    def _mean(self, values: Tensor, data: EpisodesDataModule) -> float:
        """The mean of the values asked for, with their sampling weights."""
        if self.query is not None or data.layout.weight is None:
            return float(values.mean())
        source: Any = data.source
        chunks = data.episodes("all")
        offset, weight = source.length.cumsum(0) - source.length, torch.zeros(int(source.length.sum()) + 1).double()
        for index, log in zip(chunks.parts, chunks, strict=True):
            weight[offset[index][log.episode.cpu()] + log.position.cpu()] = log.weighted(
                torch.ones_like(log.reward)
            ).cpu()
        weight = data.ranks.sum(weight).cpu()
        weight = weight[:-1] if self.everywhere else (weight[offset] * (source.length > 0))[source.first_step == 0]
        return float(weight @ values.to(weight) / weight.sum())

    def _parts(self, model: MixtureValue, data: EpisodesDataModule) -> Iterator[tuple[Tensor, Tensor]]:
        """This rank's states with their memory, and numbers that put them in order."""
        source, ranks, state = data.source, data.ranks, self.query
        if state is None and not self.everywhere and data.affordable(len(source.length)) == len(source.length):
            state = source.starts
        if state is not None:
            places = torch.arange(len(state)).tensor_split(ranks.size)[ranks.rank]
            yield places, model.history(state.to(model.theta), self.history)[places.to(model.theta.device)]
            return
        chunks, offset = (
            data.episodes(torch.arange(int(source.group.max()) + 1)),
            source.length.cumsum(0) - source.length,
        )
        for index, episodes in zip(chunks.parts, chunks, strict=True):
            if self.everywhere:
                rows = offset[index][episodes.episode.cpu()] + episodes.position.cpu()
                yield rows, model.history.extend(episodes).state
            else:
                yield index[episodes.first_step.cpu() == 0], model.history(episodes.starts)
