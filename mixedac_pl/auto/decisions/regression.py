"""The cross-fitted regression of the reward on the state and the action."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from mixedac_pl.auto import constants
from mixedac_pl.auto.decisions.refinements import Refinement, ways_of
from mixedac_pl.datamodules.batches import StateSummary
from mixedac_pl.functional.choices import Choices
from mixedac_pl.functional.regression import pooled_ridge
from mixedac_pl.modules.features.basis import with_intercept
from mixedac_pl.modules.features.kernel import KernelFeatures, MaternKernel

# Past this many numbers in the actions' Gram matrices, actions differ only by a constant.
_GRAM_CELLS = 2**20
# A constant of this size, beside columns with a total variance of 1, is hardly held back by their ridge.
_CONSTANT = 10.0

# Rows that are refined at once.
_ROWS = 4096


class Lines:
    """Standardized columns and a constant. Kernel features stand in for very many columns."""

    def __init__(self, inputs: Tensor) -> None:
        summary = StateSummary.of(inputs)
        self.varying = summary.std.nonzero()[:, 0]
        self.center, self.scale = summary.mean, summary.inverse_std / max(len(self.varying), 1) ** 0.5
        self.kernel = KernelFeatures(MaternKernel()).to(inputs.device)
        if len(self.varying) > constants.MANY_COLUMNS:
            self.kernel.fit(summary)

    def __call__(self, inputs: Tensor) -> Tensor:
        """The ``[n, D]`` features."""
        columns = self.kernel(inputs) if self.kernel.fitted else ((inputs - self.center) * self.scale)[:, self.varying]
        return with_intercept(columns, value=_CONSTANT)


class Regression:
    """A line that all actions share and each one's departure from it, with the refinements that gain.

    Args:
        inputs: ``[n, D]``, in a random order.
        action: ``[n]`` indices, or ``[n, k]`` numbers.
        labels: The names of discrete actions.
        reward: ``[n]``.
        weight: ``[n]``.
        fold: ``[n]``. Each fold gets a fit to the others.
        refines: Whether to try those.

    Attributes:
        refinements: By name, those that gained in their trial.
        doubt: From 0 to 1, the size of the fit's own error as a share of the spread that it explains.
    """

    def __init__(
        self,
        inputs: Tensor,
        action: Tensor,
        labels: Sequence[str] | None,
        reward: Tensor,
        weight: Tensor,
        fold: Tensor,
        refines: bool = True,
    ) -> None:
        weight, self.folds = weight / weight.mean().clamp(min=1e-300), int(fold.max()) + 1
        self.level, self.unit = reward.median(), float(reward.std(correction=0)) or 1.0
        self.lines, self.labels, self.refinements = Lines(inputs), labels, dict[str, Refinement]()
        basis, block, actions = self.lines(inputs), self._block(action), len(labels) if labels else 1
        own = basis.shape[1] if actions * basis.shape[1] ** 2 <= _GRAM_CELLS else 1
        ways = ways_of(inputs, action, labels, weight, fold) if refines else {}
        target, parts = (reward - self.level)[:, None].expand(-1, self.folds) / self.unit, dict[str, Tensor]()

        def left(without: str = "") -> Tensor:
            return target - sum(part for name, part in parts.items() if name != without)

        def fit(name: str) -> None:
            if name in ways:
                self.refinements[name], parts[name] = ways[name].fit(left(name))
            else:
                self.theta = pooled_ridge(basis, left(name), weight, fold, block, actions, own)
                parts[name] = torch.stack([(basis * theta[block]).sum(1) for theta in self.theta], 1)

        fit("lines")
        for name, way in ways.items():
            if way.gains(left()):
                fit(name)
                # Backfitting. Until now, the actions' constants have stood in for what confounds them.
                for earlier in list(parts)[:-1]:
                    fit(earlier)

        # A fit errs less on the rows that it has seen, by twice its own variance (Efron, 2004).
        squares = weight[:, None] * left().square()
        held, total = (
            float(squares.gather(1, fold[:, None]).mean()),
            float(weight @ (target[:, 0] - target.mean()) ** 2),
        )
        variance = max(held - float(squares.mean()), 0) / 2
        self.doubt = (variance / max(total / len(fold) - held, variance, 1e-300)) ** 0.5

    def __call__(self, inputs: Tensor, action: Tensor, fold: Tensor) -> Tensor:
        """The ``[n]`` held-out rewards of some actions."""
        found = (self.lines(inputs) * self.theta[fold % self.folds, self._block(action)]).sum(1)
        return self.level + self.unit * (found + self._refined(inputs, action, fold))

    def expected(self, inputs: Tensor, fold: Tensor, probs: Tensor | None, choices: Callable[[], Choices]) -> Tensor:
        """Their ``[n]`` means under a policy. Its ``[n, A]`` probabilities, if at hand, spare the lines its choices."""
        basis, fold = self.lines(inputs), fold % self.folds
        found = torch.zeros_like(basis[:, 0])
        if probs is None:
            action, weight = choices()
            for own, share in zip(action.unbind(1), weight.T, strict=True):
                found += share * (basis * self.theta[fold, self._block(own)]).sum(1)
        elif probs.stride(0) == 0:
            found = (basis * (probs[:1].sum(0) @ self.theta)[fold]).sum(1)
        else:
            for left_out, theta in enumerate(self.theta):
                rows = (fold == left_out).nonzero()[:, 0]
                found[rows] = (probs[rows] @ theta * basis[rows]).sum(1)
        if self.refinements:
            action, weight = choices()
            row, slot = weight.nonzero().T
            found.index_add_(0, row, weight[row, slot] * self._refined(inputs[row], action[row, slot], fold[row]))
        return self.level + self.unit * found

    def _block(self, action: Tensor) -> Tensor:
        return action if self.labels else torch.zeros(len(action), dtype=torch.long, device=action.device)

    def _refined(self, inputs: Tensor, action: Tensor, fold: Tensor) -> Tensor:
        found = inputs.new_zeros(len(inputs))
        for refinement in self.refinements.values():
            for own in range(self.folds):
                for rows in (fold % self.folds == own).nonzero()[:, 0].split(_ROWS):
                    found[rows] += refinement(inputs[rows], action[rows], own)
        return found
