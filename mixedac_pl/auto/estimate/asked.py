"""The states that a question is about, valued a chunk at a time and shared among the ranks."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from mixedac_pl.auto.estimate.mixture_value import MixtureValue, Valued
from mixedac_pl.datamodules.base import EpisodesDataModule
from mixedac_pl.estimates import Prediction
from mixedac_pl.functional.pieces import joined
from mixedac_pl.functional.sums import sum_of
from mixedac_pl.logs.episodes import Episodes

_ROWS = 2048


class Asked(NamedTuple):
    """The ``[m, d]`` queries with their history. Without any, it is the starts, or ``everywhere`` all logged states.

    ``per_state`` is as in ``Task``.
    """

    query: Tensor | None = None
    history: Tensor | None = None
    everywhere: bool = False
    per_state: bool = True

    def mean_features(self, model: MixtureValue) -> Tensor | None:
        """The ``[D]`` mean features of the queries."""
        if self.query is None:
            return None
        parts = model.history(self.query.to(model.support.center), self.history).split(_ROWS)
        return sum_of(model.basis(part).sum(0) for part in parts) / len(self.query)

    def centered(self, model: MixtureValue, data: EpisodesDataModule, mean: float) -> Prediction:
        """Shift a model so that the values asked for have a mean, and give them in order. Every rank gets all."""
        places, *fields = zip(*data.ranks.gather(self._valued(model, data)), strict=True)
        order = torch.cat(places).argsort()
        # Field by field, as there may be millions of states.
        weight, *ordered = (torch.cat(field)[order] for field in fields)
        valued = Valued(*ordered)
        shift = mean - float((weight * valued.value).sum() / weight.sum())
        model.theta[-1] += shift
        return model.prediction(valued._replace(value=valued.value + shift))

    def distance(self, model: MixtureValue, data: EpisodesDataModule) -> Tensor:
        """The queries' distances from the sample, but 0 for a far one that is a row of the whole log."""
        distance = (
            torch.zeros(1, device="cpu") if self.query is None else model.support(self.query.to(model.theta))[1].cpu()
        )
        rows = (distance > 1).nonzero()[:, 0]
        if self.query is None or not len(rows):
            return distance
        mixer = torch.rand(
            self.query.shape[1], dtype=torch.float64, generator=torch.Generator().manual_seed(0), device="cpu"
        )
        keys = (self.query.cpu()[rows] * mixer).sum(1)

        def counts(log: Episodes) -> list[Tensor]:
            logged = (torch.cat([log.state, log.last_state[~log.terminal]]).cpu() * mixer).sum(1)
            return [torch.isin(keys, logged).to(log.state)]

        return distance.index_fill(0, rows[data.episodes("all").total(counts)[0].cpu() > 0], 0)

    def _valued(self, model: MixtureValue, data: EpisodesDataModule) -> list[Tensor]:
        """This rank's places and sampling weights, and then the fields of ``Valued``."""
        logged = data.steps() if self.everywhere else len(data.source.length)
        rows = (
            torch.stack([place.cpu().double(), weight.cpu(), *model.assess(state)], 1)
            for place, weight, state in self._parts(model, data)
        )
        return [field.clone() for field in joined(rows, logged if self.query is None else len(self.query)).T]

    def _parts(self, model: MixtureValue, data: EpisodesDataModule) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """Numbers that put this rank's states in order, their sampling weights, and the states with their memory."""
        source, ranks, state = data.source, data.ranks, self.query
        is_at_hand = data.layout.weight is None and data.affordable(len(source.length)) == len(source.length)
        if state is not None or (is_at_hand and not self.everywhere):
            state = model.history((source.starts if state is None else state).to(model.theta), self.history)
            places = torch.arange(len(state), device="cpu").tensor_split(ranks.size)[ranks.rank]
            yield places, state.new_ones(len(places)), state[places.to(state.device)]
            return
        chunks = data.episodes(torch.arange(int(source.group.max()) + 1, device="cpu"))
        offset = source.length.cumsum(0) - source.length
        for index, log in zip(chunks.parts, chunks, strict=True):
            weight = log.sampling
            if self.everywhere:
                yield offset[index][log.episode.cpu()] + log.position.cpu(), weight, model.history.extend(log).state
            else:
                first = weight.new_zeros(len(log)).index_add_(0, log.episode, weight * (log.position == 0))
                is_start = log.first_step == 0
                yield index[is_start.cpu()], first[is_start], model.history(log.starts)
