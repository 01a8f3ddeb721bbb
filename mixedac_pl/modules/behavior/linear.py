"""Models of the logger's actions, one for each fold, held in batched tensors and trained as one.

``K`` counts folds, ``J`` priors, ``p`` features, ``A`` labels, ``k`` parts of an action, ``C`` components, ``n`` steps.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import logsigmoid

from mixedac_pl.functional.calibration import label_forecasts
from mixedac_pl.functional.densities import blend, censored_normal_logprob
from mixedac_pl.modules.behavior.inputs import EncodedSteps

ALL = slice(None)
# Models times outputs times steps in one backward pass, which bounds memory where there are very many actions.
_BLOCK_CELLS = 2**23


class Pick(NamedTuple):
    """Which models to ask, and a network's ``[K, 1, 1 + outputs, n]`` change to their gate and other outputs."""

    fold: slice = ALL
    prior: slice = ALL
    change: Tensor | None = None


class LinearModels(nn.Module, ABC):
    """``K x J`` mixtures ``w target + (1 - w) own``, where ``own`` is linear in the state.

    The first prior favors few columns. The others are ridges, the last so strong that it ignores the state. Free
    values are stored in units of about one standard error, so that L-BFGS needs few steps.
    """

    ridges: tuple[float, ...]
    free: tuple[str, ...]
    fixed: tuple[str, ...] = ()
    weight: Tensor
    gate: Tensor
    unit: Tensor
    error: Tensor

    def __init__(self) -> None:
        super().__init__()
        for name in (*self.free, "unit", "error", *self.fixed):
            self.register_buffer(name, torch.zeros(0, device="cpu"))

    def forward(self, steps: EncodedSteps, pick: Pick) -> Tensor:
        """The ``[K, J, n]`` log-probabilities."""
        return blend(self.log_odds(pick), steps.target, self.own(steps, pick))

    def log_odds(self, pick: Pick) -> Tensor:
        """Of the logger acting as the target."""
        gate = 4 * self.error * self.gate[pick.fold, pick.prior] - 1
        return gate if pick.change is None else gate + pick.change[..., 0, :]

    def fit(self, steps: EncodedSteps, folds: int, outputs: int, basis: Tensor) -> None:
        """Maximize each model's penalized likelihood on the folds that it may see."""
        ridge = steps.features.new_tensor(self.ridges)[:, None, None].repeat(1, 1, len(steps.features))
        ridge[..., 0] = 0.1
        self.error = ridge.new_tensor(len(steps) ** -0.5)
        self.weight = ridge.new_zeros(folds, len(ridge), outputs, len(steps.features))
        self.gate = ridge.new_zeros(folds, len(ridge), 1)
        curvature = self._start(steps, ridge)
        self.unit = (curvature * steps.features.square().sum(1) + ridge).rsqrt()
        rows = torch.arange(len(steps), device=ridge.device).split(max(1, _BLOCK_CELLS // self.weight[..., 0].numel()))
        blocks, basis = [(block, block.training_mask(folds)) for block in map(steps.take, rows)], basis.to(ridge)
        free = [getattr(self, name).requires_grad_() for name in self.free]
        optimizer = torch.optim.LBFGS(free, max_iter=20, tolerance_grad=0.05, line_search_fn="strong_wolfe")

        def closure() -> Tensor:
            optimizer.zero_grad()
            slopes, odds = self.slopes(), self.log_odds(Pick())
            # A Student prior on each column: near 0 it is a strong ridge, and past a few standard errors almost none.
            by_column = (slopes[:, 0, :, 1:] @ basis.T).square().sum(1) * curvature * len(steps)
            sparsity = 0.6 * outputs * torch.log1p(by_column / (0.3 * outputs)).sum()
            penalty = (ridge * slopes.square()).sum() / 2 + sparsity + self._penalty()
            penalty = penalty - (logsigmoid(odds) + logsigmoid(-odds)).sum() / 2
            loss = penalty.new_zeros((), dtype=torch.float64)
            for block, mask in blocks:
                part = penalty - (self(block, Pick()) * mask).sum(-1).double().sum()
                part.backward()
                loss, penalty = loss + part.detach(), loss.new_zeros(())
            return loss

        optimizer.step(closure)
        optimizer.zero_grad()
        for tensor in free:
            tensor.requires_grad_(False)

    @abstractmethod
    def own(self, steps: EncodedSteps, pick: Pick) -> Tensor:
        """The ``[K, J, n]`` log-probabilities of the mixture's other half."""

    @abstractmethod
    def first_change(self, steps: EncodedSteps, prior: slice) -> tuple[Tensor, Tensor]:
        """Where a network's outputs start, and how fast each follows the state."""

    @abstractmethod
    def forecasts(self, steps: EncodedSteps, picks: list[tuple[Tensor, Pick]], logprob: Tensor) -> list[Tensor]:
        """What ``reliability`` or ``quantile_coverage`` takes, for one fold's weighted models."""

    @abstractmethod
    def _start(self, steps: EncodedSteps, ridge: Tensor) -> float:
        """Set the first values, and return the likelihood's rough curvature in an output."""

    @abstractmethod
    def _penalty(self) -> Tensor:
        """The negative log-prior of the values that only this family has."""

    def slopes(self) -> Tensor:
        """``[K, J, outputs, p]``, in logits or in standard deviations of the action."""
        return self.weight * self.unit

    def _log_share(self, weight: Tensor, pick: Pick, logprob: Tensor) -> Tensor:
        """Added to a log-probability under ``own``, the log of the chance that ``own`` chose the action.

        Steps weighted by that chance are draws from ``own``, so it can be checked without the target's distribution.
        """
        return (weight.log() + logsigmoid(-self.log_odds(pick)) - logprob)[0, 0]


class LinearLabels(LinearModels):
    """Softmax regression on the state and on the target's log-probabilities, with a share of uniform exploration."""

    ridges = (0.1, 0.3, 10.0, 200.0, 1e8)
    free = ("weight", "gate", "power", "exploration")
    power: Tensor
    exploration: Tensor

    def own(self, steps: EncodedSteps, pick: Pick) -> Tensor:
        table = self._softmax(steps, pick)
        return self._explored(table.gather(-2, steps.action.expand(*table.shape[:2], -1, -1)), pick)[..., 0, :].log()

    def first_change(self, steps: EncodedSteps, prior: slice) -> tuple[Tensor, Tensor]:
        return torch.zeros(1 + self.weight.shape[2], device="cpu"), torch.cat(
            [torch.zeros(1, device="cpu"), torch.ones(self.weight.shape[2], device="cpu")]
        )

    def forecasts(self, steps: EncodedSteps, picks: list[tuple[Tensor, Pick]], logprob: Tensor) -> list[Tensor]:
        tables = torch.stack([self._explored(self._softmax(steps, pick), pick)[0, 0] for _, pick in picks])
        shares = torch.stack([self._log_share(*each, logprob).exp() for each in picks]) * logprob.exp()
        chance, total = (shares[:, None] * tables).sum(0), shares.sum(0)
        if len(steps.target_probs):
            return label_forecasts(chance + (1 - total) * steps.target_probs, steps.action[0], torch.ones_like(total))
        return label_forecasts(chance / total, steps.action[0], chance.gather(0, steps.action)[0] / logprob.exp())

    def _softmax(self, steps: EncodedSteps, pick: Pick) -> Tensor:
        logits = (self.weight[pick.fold, pick.prior] * self.unit[pick.prior]) @ steps.features
        if len(steps.target_probs):
            hint = steps.target_probs.clamp(min=1e-3).log()
            logits = logits + self.error * self.power[pick.fold, pick.prior] * hint
        return (logits if pick.change is None else logits + pick.change[..., 2:, :]).softmax(-2)

    def _explored(self, chance: Tensor, pick: Pick) -> Tensor:
        """With a floor under them, the softmax is free to be as sharp as the rule of an epsilon-greedy logger."""
        odds = 10 * self.error * self.exploration[pick.fold, pick.prior] - 2.5
        share = (odds if pick.change is None else odds + pick.change[..., 1:2, :]).clamp(min=-15).sigmoid()
        return (1 - share) * chance + share / self.weight.shape[2]

    def _start(self, steps: EncodedSteps, ridge: Tensor) -> float:
        self.power, self.exploration = (torch.zeros_like(self.gate)[..., None] for _ in range(2))
        return 0.7 / self.weight.shape[2]

    def _penalty(self) -> Tensor:
        return self.error.square() * (self.power.square().sum() + 10 * self.exploration.square().sum()) / 2


class LinearVectors(LinearModels):
    """A normal around a linear mean, with one covariance for all states. A network's change adds two more normals.

    Least squares on each model's own folds comes first. What is learned after it is in units of its residuals, so
    loggers with very little noise are no harder than others.
    """

    ridges = (0.01, 0.01, 30.0, 1e8)
    free = ("weight", "gate", "log_std", "coupling")
    fixed = ("base", "spread")
    log_std: Tensor
    coupling: Tensor
    base: Tensor
    spread: Tensor

    def own(self, steps: EncodedSteps, pick: Pick) -> Tensor:
        each = self._normals(steps, pick)[1]
        return each[:, :, 0] if pick.change is None else each.logsumexp(-2)

    def first_change(self, steps: EncodedSteps, prior: slice) -> tuple[Tensor, Tensor]:
        # The pair starts well apart along the residuals' main axis. From close by, gradients would not part them.
        residual = self._residual(steps, Pick(ALL, prior))[:, 0].mean(0).cpu()
        variance, axes = torch.linalg.eigh(residual @ residual.T / len(steps))
        axis = axes[:, -1] * axes[axes[:, -1].abs().argmax(), -1].sign()
        shift = 0.8 * variance[-1].sqrt() * axis
        stretch, logit = (1 - shift.square()).clamp(min=0.3).log() / 2, torch.tensor([-1.5], device="cpu")
        start = torch.cat(
            [torch.zeros(2 * len(shift) + 1, device="cpu"), shift, stretch, logit, -shift, stretch, logit]
        )
        return start, torch.cat(
            [torch.ones(len(shift), device="cpu"), torch.full((len(shift) + 1,), 0.4, device="cpu")]
        ).repeat(3)

    def forecasts(self, steps: EncodedSteps, picks: list[tuple[Tensor, Pick]], logprob: Tensor) -> list[Tensor]:
        normals = [self._normals(steps, pick) for _, pick in picks]
        below = torch.special.ndtr(torch.cat([score[0, 0] for score, _ in normals]))
        shares = [own[0, 0] + self._log_share(*each, logprob) for (_, own), each in zip(normals, picks, strict=True)]
        weight = torch.cat(shares).exp()[:, None].expand_as(below)
        return [below.masked_fill(steps.at_low, 0), below.masked_fill(steps.at_high, 1), weight]

    def _residual(self, steps: EncodedSteps, pick: Pick) -> Tensor:
        at = (pick.fold, pick.prior)
        mean = (self.base[at] + self.spread[at] * self.weight[at] * self.unit[pick.prior]) @ steps.features
        return (steps.action - mean) / self.spread[at]

    def _normals(self, steps: EncodedSteps, pick: Pick) -> tuple[Tensor, Tensor]:
        """``[K, J, C, k, n]`` standard scores of each part given the earlier ones, and ``[K, J, C, n]`` log-chances."""
        at, parts = (pick.fold, pick.prior, None), len(steps.action)
        residual, log_std = self._residual(steps, pick)[:, :, None], self.error * self.log_std[at]
        coupling, log_share = (self.error * self.coupling[at]).tril(-1), residual.new_zeros(())
        if pick.change is not None:
            shift, stretch, logit = pick.change[..., 1:, :].unflatten(-2, (3, -1)).split([parts, parts, 1], -2)
            residual, log_std, log_share = residual - shift, log_std + stretch, logit[..., 0, :].log_softmax(-2)
            coupling = coupling * coupling.new_tensor([1, 0, 0])[:, None, None]
        residual = residual - coupling @ residual
        log_std = log_std.clamp(-7, 7)
        score = residual * (-log_std).exp()
        logprob = censored_normal_logprob(score, log_std + self.spread[at].log(), steps.at_low, steps.at_high)
        return score, logprob.sum(-2) + log_share

    def _start(self, steps: EncodedSteps, ridge: Tensor) -> float:
        x, y, mask = steps.features.double(), steps.action.double(), steps.training_mask(len(self.gate)).double()
        ridge[..., 0] = 1e-9
        gram = ((mask * x) @ x.T)[:, None] + ridge[:, 0].diag_embed()
        base = torch.linalg.solve(gram, ((mask * x) @ y.T)[:, None].expand(-1, len(ridge), -1, -1)).mT
        # With few steps for each feature, the residuals understate the noise.
        spare = (mask.sum(-1) - (ridge[:, 0] < 1).sum(-1)).clamp(min=1)
        spread = (((y - base @ x).square() * mask[:, None]).sum(-1, True) / spare[..., None, None]).sqrt()
        self.base, self.spread = base.to(ridge), spread.clamp(min=1e-4).to(ridge)
        self.log_std, self.coupling = torch.zeros_like(self.spread), ridge.new_zeros(*base.shape[:3], len(y))
        return 0.8

    def slopes(self) -> Tensor:
        return self.base / self.spread + self.weight * self.unit

    def _penalty(self) -> Tensor:
        return self.error.square() * (self.log_std.square().sum() + 10 * self.coupling.square().sum()) / 2
