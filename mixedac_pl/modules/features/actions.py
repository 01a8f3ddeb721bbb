"""Features of the state and the action, for values that need no ratios and no model of the logger."""

import re
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import torch
from torch import Tensor, nn

from mixedac_pl.datamodules.batches import StateSummary, Tuples
from mixedac_pl.functional.choices import Choices
from mixedac_pl.functional.solvers import regress
from mixedac_pl.modules.features.basis import with_intercept
from mixedac_pl.modules.features.fixed import FeatureMap
from mixedac_pl.modules.features.kernel import KernelFeatures, MaternKernel
from mixedac_pl.modules.networks import placeholder
from mixedac_pl.ranks import Ranks

if TYPE_CHECKING:
    from mixedac_pl.datamodules.base import EpisodesDataModule

# More labels than this are told apart by random codes of this length.
_WIDTH = 64
_SAMPLE = 4096
# What is regressed has next to no noise, so the ridge only steadies the solution.
_RIDGE = 1e-3


class ActionFeatures(FeatureMap):
    """Turns any feature map into one of the state and the action.

    As a function of the state alone it gives the target's mean of those features. That is regressed on the state when
    the map is fitted, so a saved model predicts without the policy's code.

    Args:
        features: A map of the state's columns followed by the action's code. A Matern kernel by default.
        ordered: How to code labels. True uses their numbers and parts (``10``, ``mail|10``) where they have any, so
            that near actions share strength. False keeps all equally far apart, and None leaves it to a search.
    """

    table: Tensor
    policy: Tensor
    projection: Tensor

    def __init__(self, features: nn.Module | None = None, ordered: bool | None = True) -> None:
        super().__init__()
        self.features = KernelFeatures(MaternKernel(), linear=True) if features is None else features
        self.ordered, self.states = ordered, KernelFeatures(MaternKernel(), linear=True)
        for name in ("table", "policy", "projection"):
            self.register_buffer(name, placeholder())

    @property
    def fitted(self) -> bool:
        """Whether it can be evaluated on states alone."""
        return self.projection.numel() > 0

    def forget(self) -> None:
        """Drop what it has learned of a target, and keep the inner map."""
        self.projection = self.projection[:0]

    def fit_to(self, data: "EpisodesDataModule", groups: Tensor) -> None:
        """Take the scales from some episodes, and learn the target's mean on them."""
        chunks = data.tuples(data.bounded(groups, data.affordable(3 * _SAMPLE), least=10))
        state, action = sample_steps(chunks, data.ranks, _SAMPLE)
        states = StateSummary.of(state)
        self.fit_actions(states, action, data.layout.action_labels)
        self.fit_target(states, [(chunk, chunk.counted.double()) for chunk in chunks], data.ranks)

    def fit_actions(self, states: StateSummary, action: Tensor, labels: Sequence[str] | None) -> None:
        """Fix the inner map, given the action that was taken in each state of the sample."""
        if labels is not None:
            self.table = label_codes(labels, self.ordered).to(states.mean)
        if not isinstance(self.features, FeatureMap) or self.features.fitted:
            return
        codes, columns = StateSummary.of(self.code(action)), states.std.count_nonzero().to(states.std)
        spread = codes.std if labels is None else (codes.std > 0) * codes.std.norm() / max(len(codes.std), 1) ** 0.5
        # However many columns either has, the action counts for a fair share of a distance.
        width = (codes.std.square() / spread.square()).nansum()
        wanted = (columns / 2).clamp(min=1) if labels is not None else width.maximum(columns / 4)
        parts = codes.mean, spread * (width / wanted.clamp(min=1)).sqrt(), codes.sample
        self.features.fit(StateSummary(*(torch.cat(pair, -1) for pair in zip(states, parts, strict=True))))

    def fit_target(self, states: StateSummary, batches: Sequence[tuple[Tuples, Tensor]], ranks: Ranks) -> None:
        """Regress the target's mean action on the state, and then its mean features, over weighted steps."""
        self.states.fit(states)
        steps = [(tuples.of_actions(), weight[:, None]) for tuples, weight in batches]

        def fit(inputs: Iterable[Tensor], outputs: Iterable[Tensor]) -> Tensor:
            rows = zip(inputs, outputs, steps, strict=True)
            gram, cross = ranks.total([(x * w).T @ x, (x * w).T @ y] for x, y, (_, w) in rows)
            return regress(gram, cross, _RIDGE)

        own = [with_intercept(self.states(tuples.episodes.state)) for tuples, _ in steps]
        self.policy = fit(own, (self._mean_code(tuples.choices[0]) for tuples, _ in steps))  # type: ignore[index]
        inputs = (self._inputs(tuples.episodes.state, part) for (tuples, _), part in zip(steps, own, strict=True))
        self.projection = fit(inputs, (self.on_steps(tuples)[1] for tuples, _ in steps))

    def around(self, features: nn.Module) -> "ActionFeatures":
        """Another inner map, with the same codes of actions."""
        other = ActionFeatures(features, self.ordered)
        other.table = self.table
        return other

    def code(self, action: Tensor) -> Tensor:
        """Labels' indices or vectors, as ``[..., k]`` numbers."""
        return action if action.is_floating_point() else self.table[action]

    def of_pairs(self, state: Tensor, action: Tensor) -> Tensor:
        """The features of ``n`` states, each with its action."""
        return self.features(torch.cat([state, self.code(action)], 1))

    def on_steps(self, tuples: Tuples) -> tuple[Tensor, Tensor, Tensor]:
        """The features of each logged action, the target's mean at each step, and its mean at each last state."""
        episodes, (here, at_end) = tuples.episodes, tuples.choices  # type: ignore[misc]
        # Where a map ends in an affine layer, means are taken before it.
        raw, mix = getattr(self.features, "raw", self.features), getattr(self.features, "mix", lambda same: same)
        taken = raw(torch.cat([episodes.state, self.code(episodes.action)], 1))

        def mean(state: Tensor, choices: Choices, weight: Tensor, total: Tensor) -> Tensor:
            for slot in range(weight.shape[1]):
                rows = weight[:, slot].nonzero()[:, 0]
                inputs = torch.cat([state[rows], self.code(choices.action[rows, slot])], 1)
                total.index_add_(0, rows, raw(inputs) * weight[rows, slot, None])
            return mix(total)

        same = here.action == episodes.action[:, None]
        same = same if episodes.discrete else same.all(2)
        expected = mean(episodes.state, here, here.weight * ~same, taken * (here.weight * same).sum(1, True))
        blank = taken.new_zeros(len(episodes), taken.shape[1])
        return (
            mix(taken),
            expected,
            mean(episodes.last_state, at_end, at_end.weight * ~episodes.terminal[:, None], blank),
        )

    def forward(self, state: Tensor) -> Tensor:
        """The target's mean features at ``[n, d]`` states."""
        return self._inputs(state, with_intercept(self.states(state))) @ self.projection

    def _mean_code(self, choices: Choices) -> Tensor:
        return torch.einsum("nm,nmk->nk", choices.weight, self.code(choices.action))

    def _inputs(self, state: Tensor, own: Tensor) -> Tensor:
        return torch.cat([self.features(torch.cat([state, own @ self.policy], 1)), own], 1)


def label_codes(labels: Sequence[str], ordered: bool | None) -> Tensor:
    """A row of numbers for each label. See ``ActionFeatures``.

    >>> label_codes(["0", "10", "20"], ordered=True).flatten().tolist()
    [0.0, 0.5, 1.0]
    """
    return torch.cat((ordered is not False and _structure(labels)) or [_marks(labels)], 1)


def has_structure(labels: Sequence[str] | None) -> bool:
    """Whether labels have an order or parts to make use of."""
    return labels is not None and bool(_structure(labels))


def sample_steps(chunks: Iterable[Tuples], ranks: Ranks, count: int) -> list[Tensor]:
    """The states and actions of some steps, the same for any number of ranks."""
    parts = ([chunk.luck, chunk.episodes.state, chunk.episodes.action] for chunk in chunks)
    return [field.to(ranks.device) for field in ranks.in_order(parts, count)]


def _structure(labels: Sequence[str]) -> list[Tensor]:
    parts = [re.split(r"\s*[|,;/+_]\s*", label.strip("()[] ")) for label in labels]
    if len(labels) <= 2 or len(set(map(len, parts))) > 1:
        return []
    columns = [column for column in zip(*parts, strict=True) if len(set(column)) > 1]
    numbers = [_numbers(column) for column in columns]
    if not any(
        found is not None or len(set(column)) < len(labels) for column, found in zip(columns, numbers, strict=True)
    ):
        return []
    return [_marks(column) if found is None else found for column, found in zip(columns, numbers, strict=True)]


def _numbers(column: Sequence[str]) -> Tensor | None:
    """The labels' numbers from 0 to 1, if they differ by nothing else, as ``5 mg`` and ``10 mg`` do."""
    found = [re.fullmatch(r"(\D*?)(-?\d+(?:\.\d+)?)(\D*)", label) for label in column]
    if None in found or len({(one[1], one[3]) for one in found if one}) > 1:
        return None
    numbers = torch.tensor([[float(one[2])] for one in found if one], dtype=torch.float64, device="cpu")
    return (numbers - numbers.min()) / (numbers.max() - numbers.min()).clamp(min=1e-300)


def _marks(column: Sequence[str]) -> Tensor:
    places = {label: place for place, label in enumerate(dict.fromkeys(column))}
    codes = torch.eye(min(len(places), _WIDTH), dtype=torch.float64, device="cpu")
    if len(places) > _WIDTH:
        generator = torch.Generator().manual_seed(0)
        codes = torch.randn(len(places), _WIDTH, dtype=torch.float64, generator=generator, device="cpu") / _WIDTH**0.5
    return codes[[places[label] for label in column]]
