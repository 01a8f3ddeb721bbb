"""The default model of a logger whose probabilities were not recorded."""

import copy
import math
from collections.abc import Callable, Iterable
from dataclasses import astuple, dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from mixedac_pl.bins import resampled
from mixedac_pl.datamodules.base import EpisodesDataModule
from mixedac_pl.datamodules.batches import Decisions
from mixedac_pl.datamodules.folds import spread_evenly
from mixedac_pl.datamodules.loaders import Steps
from mixedac_pl.datamodules.memory import InMemoryDataModule
from mixedac_pl.errors import Caution, InputError
from mixedac_pl.functional.calibration import quantile_coverage, reliability
from mixedac_pl.functional.densities import stacking_weights
from mixedac_pl.logs.episodes import Episodes
from mixedac_pl.modules.behavior.base import BehaviorModel
from mixedac_pl.modules.behavior.checks import behavior_cautions, behavior_report, overlap_cautions
from mixedac_pl.modules.behavior.inputs import EncodedSteps, StepEncoder
from mixedac_pl.modules.behavior.linear import ALL, LinearLabels, LinearModels, LinearVectors, Pick
from mixedac_pl.modules.behavior.networks import FoldNetworks
from mixedac_pl.modules.training.runner import StageRunner

# The most that one step counts in choosing between models, so that a wild action cannot decide.
_STEP_LIMIT = 20
# A smaller gain in log-likelihood a step is kept, but does not prolong the training.
_WORTH_WAITING = 5e-4
# Steps times outputs in the sample, which bounds memory where there are very many actions.
_SAMPLE_CELLS = 500_000
# The same for wide states. The fit holds about ten copies of them.
_STATE_CELLS = 2**22


@dataclass(eq=False)
class _Training:
    """What is needed only until the fit ends. ``held`` tensors are held-out log-probabilities, in fold order."""

    steps: EncodedSteps
    folds: list[tuple[slice, Tensor, EncodedSteps]]
    linear_held: Tensor
    average: FoldNetworks
    best: FoldNetworks
    best_held: Tensor
    cautions: tuple[Caution, ...]
    best_epoch: int = -1

    @property
    def effort(self) -> float:
        """How many times larger the minibatches and epochs are, since a larger sample shows finer things."""
        return max(1.0, math.sqrt(len(self.steps) / 5000))


class CrossFitBehavior(BehaviorModel):
    """Scores each episode with models of the logger that have not seen it.

    Every model is a mixture of the target policy and a distribution of its own: a softmax for discrete actions, and
    normals for continuous ones, squashed or clipped if the log shows bounds. The models range from a constant through
    linear ones to a small network, which stops early. Held-out likelihood weights them, so that a simple logger gets a
    simple model. All ranks train on the same bounded sample, and each scores its own episodes.

    Args:
        folds: Episodes are dealt into this many folds, by group.
        sample: About the most steps to learn from.
        hidden: The width of the network's two hidden layers.
        lr: AdamW's learning rate.
        batch_size: Steps in a minibatch. Past 5,000 steps it grows with the square root of the sample.
        epochs: The most rounds of minibatches. A round has ten, and grows likewise.
        patience: Rounds without a better held-out likelihood after which training ends; twice that once it has gained.
        seed: Fixes the first weights and the minibatches.

    Attributes:
        report: After a fit, its held-out likelihood and calibration, in the form of ``Diagnostics.behavior``.
        cautions: After a fit, any reasons to doubt it.
        view: If set before the fit, it gives what the models see of some decisions.
    """

    ends_with_a_solve = True
    view: Callable[[Decisions], Decisions] | None = None
    weights: Tensor
    prior: Tensor
    log_cap: Tensor

    def __init__(
        self,
        folds: int = 5,
        sample: int = 50_000,
        hidden: int = 32,
        lr: float = 0.03,
        batch_size: int = 256,
        epochs: int = 25,
        patience: int = 4,
        seed: int = 0,
    ) -> None:
        super().__init__()
        if folds < 2:
            raise InputError(f"folds is {folds}. Cross-fitting needs at least 2.")
        self.folds, self.sample, self.hidden, self.lr = folds, sample, hidden, lr
        self.batch_size, self.epochs, self.patience, self.seed = batch_size, epochs, patience, seed
        self.encoder, self.network = StepEncoder(), FoldNetworks()
        self.labels, self.vectors = LinearLabels(), LinearVectors()
        self.register_buffer("weights", torch.zeros(0, device="cpu"))
        self.register_buffer("prior", torch.tensor(0, device="cpu"))
        self.register_buffer("log_cap", torch.tensor(math.inf, device="cpu"))
        self.report: dict[str, Any] = {}
        self.cautions: tuple[Caution, ...] = ()
        self._training: _Training | None = None
        self._read_prior()

    @torch.no_grad()
    def log_prob(self, decisions: Decisions) -> Tensor:
        """The ``[n]`` log-probabilities or log-densities of the logged actions, each from its fold's models."""
        if not len(self.weights):
            raise RuntimeError("CrossFitBehavior has not been fitted.")
        steps = self.encoder(self._seen(decisions))
        logprob = torch.empty_like(steps.slope)
        for fold, rows, mine in steps.by_fold():
            logprob[rows] = self._stacked(mine, self._picks(mine, fold))
        return logprob + steps.slope

    def attach(self, episodes: Episodes) -> Episodes:
        """Some or all of the log's episodes, with ``behavior_logprob`` from this model."""
        return replace(episodes, behavior_logprob=self.log_prob(Decisions.of(episodes)), behavior_probs=None)

    def notes(self) -> dict[str, Any]:
        """The report and the cautions."""
        return {"report": self.report, "cautions": [astuple(caution) for caution in self.cautions]}

    def take_notes(self, notes: dict[str, Any]) -> None:
        """Undo ``notes``."""
        self.report, self.cautions = notes["report"], tuple(Caution(*caution) for caution in notes["cautions"])

    def prepare(self, data: EpisodesDataModule) -> None:
        """Draw the sample and fit the linear models, unless that is done already."""
        if self._training is None and not len(self.weights):
            self._training = self._begin(data)

    def batches(self, data: EpisodesDataModule) -> Iterable[Any]:
        """Only a count: minibatches come from the sample that the module holds."""
        self._training = self._training or self._begin(data)
        return Steps(round(10 * self._training.effort))

    def val_batches(self, data: EpisodesDataModule) -> Iterable[Any]:
        """None: each fold validates its own network, and ``val_loss`` is their mean."""
        return []

    def configure_optimizers(self) -> torch.optim.Optimizer:
        """AdamW. Like a prior, its decay counts for less in a larger sample."""
        *layers, bias = self.network.parameters()
        groups: list[dict[str, Any]] = [{"params": layers}, {"params": [bias], "weight_decay": 0.0}]
        return torch.optim.AdamW(groups, lr=self.lr, weight_decay=0.3 / self._state.effort**2, fused=True)

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        """The negative log-likelihood of a minibatch, for each fold's network on the other folds."""
        steps, generator = self._state.steps, torch.Generator().manual_seed(self.seed * 100_003 + self.global_step)
        size = round((self.batch_size or len(steps)) * self._state.effort)
        rows = torch.randint(len(steps), (size,), generator=generator, device="cpu")
        steps = steps.take(rows.to(steps.fold.device)).cast(self.network.bias.dtype)
        logprob = self._linear(steps, Pick(ALL, self._prior, self.network(steps)))
        return self.log_loss(-(logprob * steps.training_mask(len(logprob))).mean())

    @torch.no_grad()
    def on_train_batch_end(self, *_: Any, **__: Any) -> None:
        """Average the weights, which takes out the noise of a high learning rate."""
        for mean, latest in zip(self._state.average.parameters(), self.network.parameters(), strict=True):
            mean.lerp_(latest.to(mean), max(0.1, 2 / (self.global_step + 1)))

    def on_train_epoch_end(self) -> None:
        """Keep the best network so far, and stop when none has been better for a while."""
        state = self._state
        held = self._held_out(state.folds, state.average)
        self.log_loss(-held.mean(), "val_loss")
        if self._beats(held, state.best_held + _WORTH_WAITING):
            state.best_epoch = self.current_epoch
        if self._beats(held, state.best_held):
            state.best, state.best_held = copy.deepcopy(state.average), held
        gained = self._beats(state.best_held, state.linear_held[self._prior])
        if self.current_epoch - state.best_epoch >= self.patience * (2 if gained else 1):
            self.trainer.should_stop = True

    @torch.no_grad()
    def on_train_end(self) -> None:
        """Weight the models by held-out likelihood, and check the result."""
        state, self._training = self._state, None
        self.network.load_state_dict(state.best.state_dict())
        held = torch.cat([state.linear_held, state.best_held])
        # A network that never gained is left out, and so are models of no weight, which would only slow the scoring.
        count = len(held) - (not self._beats(state.best_held, state.linear_held[self._prior]))
        self.weights = held.new_zeros(len(held))
        self.weights[:count] = stacking_weights(held[:count])
        self.weights = normalize(self.weights * (self.weights > 1e-3), p=1, dim=0)
        # Scoring in float64 makes a step's probability the same in any chunk.
        self.double()
        logprob, forecasts, target_share = [], [], 0.0
        for fold, _, steps in state.folds:
            steps = steps.cast(torch.float64)
            picks = self._picks(steps, fold)
            held = self._stacked(steps, picks)
            logprob.append(held + steps.slope)
            forecasts.append(self._linear.forecasts(steps, picks, held))
            shares = (weight * self._linear.log_odds(pick).sigmoid().mean() for weight, pick in picks)
            target_share += float(sum(shares)) * len(steps) / len(state.steps)
        calibrate = reliability if self._linear is self.labels else quantile_coverage
        calibration = calibrate(*(torch.cat(parts, -1) for parts in zip(*forecasts, strict=True)))
        constant, network = self.weights[-2:].tolist()
        by_kind = {"constant": constant, "linear": max(0.0, 1 - constant - network), "network": network}
        family = "softmax" if self._linear is self.labels else self.encoder.warp.description
        name = f"{max(by_kind, key=by_kind.__getitem__)} {family}, cross-fitted in {len(state.folds)} folds"
        self.report = behavior_report(name, torch.cat(logprob), calibration)
        self.report |= {"weights": by_kind, "target_share": target_share}
        target = torch.cat([steps.target + steps.slope for _, _, steps in state.folds])
        self.cautions = state.cautions + overlap_cautions(target - torch.cat(logprob))

    @property
    def _state(self) -> _Training:
        assert self._training is not None, "Fit with an EpisodesDataModule, which the module draws its sample from."
        return self._training

    @property
    def _linear(self) -> LinearModels:
        return self.labels if self.labels.weight.numel() else self.vectors

    def _load_from_state_dict(self, *args: Any) -> None:
        super()._load_from_state_dict(*args)
        self._read_prior()

    def _seen(self, decisions: Decisions) -> Decisions:
        return self.view(decisions) if self.view else decisions

    def _read_prior(self) -> None:
        """Note the linear model that the network builds on. Asking a GPU at each step would stall it."""
        self._prior = slice(index := int(self.prior), index + 1)

    def _beats(self, held: Tensor, other: Tensor) -> bool:
        # Summed over the ranks so that all of them decide alike, even on unlike processors.
        return bool(self.ranks.sum((held - other).clamp(-_STEP_LIMIT, _STEP_LIMIT).sum()) > 1e-3 * self.ranks.size)

    def _picks(self, steps: EncodedSteps, fold: slice) -> list[tuple[Tensor, Pick]]:
        used = self.weights.tolist()
        picks = [Pick(fold, slice(prior, prior + 1)) for prior in range(len(self.weights) - 1)]
        picks.append(Pick(fold, self._prior, self.network(steps, fold) if used[-1] else None))
        return [(self.weights[at], pick) for at, pick in enumerate(picks) if used[at]]

    def _stacked(self, steps: EncodedSteps, picks: list[tuple[Tensor, Pick]]) -> Tensor:
        logprob = torch.cat([weight.log() + self._linear(steps, pick)[0] for weight, pick in picks]).logsumexp(0)
        return logprob.maximum(steps.target - self.log_cap)

    @torch.no_grad()
    def _held_out(self, folds: list[tuple[slice, Tensor, EncodedSteps]], network: FoldNetworks | None = None) -> Tensor:
        def pick(fold: slice, steps: EncodedSteps) -> Pick:
            return Pick(fold) if network is None else Pick(fold, self._prior, network(steps, fold))

        return torch.cat([self._linear(steps, pick(fold, steps))[0] for fold, _, steps in folds], -1).double()

    def _begin(self, data: EpisodesDataModule) -> _Training:
        labels = data.layout.action_labels
        outputs = len(labels) if labels is not None else data.layout.action.shape[1]
        size = data.affordable(self.sample, _STATE_CELLS)
        sample, groups = _draw(data, min(size, max(2000, _SAMPLE_CELLS // outputs)), self.folds)
        sample, folds = self._seen(sample), min(self.folds, len(groups))
        # A normal's tails are a guess, and one step far out in them must not outweigh the rest of the log.
        cap = max(20.0, math.sqrt(data.source.length.sum())) if labels is None else math.inf
        self.log_cap = torch.tensor(math.log(cap), device=self.device)
        self.encoder.fit(sample, groups, folds)
        steps = self.encoder(sample).cast(torch.float32)
        self.labels, self.vectors = LinearLabels().to(self.device), LinearVectors().to(self.device)
        with torch.enable_grad():
            (self.vectors if labels is None else self.labels).fit(steps, folds, outputs, self.encoder.basis)
        by_fold = steps.by_fold()
        held = self._held_out(by_fold)
        self.prior = (held - held.amax(0)).clamp(min=-_STEP_LIMIT).sum(1).argmax()
        self._read_prior()
        self.network.initialize(self._linear, self._prior, steps, self.encoder.basis, self.hidden, self.seed)
        average, best = copy.deepcopy(self.network), copy.deepcopy(self.network)
        cautions = behavior_cautions(sample, steps)
        return _Training(steps, by_fold, held, average, best, self._held_out(by_fold, best), cautions)


class EstimatedBehavior(NamedTuple):
    """A log with ``behavior_logprob`` filled in, and the model's ``report`` and ``cautions``."""

    episodes: Episodes
    report: dict[str, Any]
    cautions: tuple[Caution, ...]


def estimate_behavior(episodes: Episodes, *, seed: int = 0, runner: StageRunner | None = None) -> EstimatedBehavior:
    """Fit a ``CrossFitBehavior`` to a log in memory, and score the log with it."""
    model, runner = CrossFitBehavior(seed=seed), runner or StageRunner()
    runner.fit("behavior", model, InMemoryDataModule(episodes, seed=seed))
    return EstimatedBehavior(model.to(episodes.state.device).attach(episodes), model.report, model.cautions)


def _draw(data: EpisodesDataModule, size: int, folds: int) -> tuple[Decisions, Tensor]:
    """About ``size`` steps, the same on every rank, and their groups in a random order."""
    groups = data.bounded("all", size, least=20 * folds)
    share = size / max(1, data.steps(groups))

    def thinned(episodes: Episodes) -> list[Tensor]:
        decisions = Decisions.of(episodes)
        keep = spread_evenly(episodes.position, decisions.group, share)
        weight = episodes.sampling
        return [field[keep].cpu() for field in (decisions.group, *decisions, weight)]

    *fields, weight = data.ranks.in_order(map(thinned, data.episodes(groups)))
    # Repeating steps by their weights gives the population's logger. Copies stay in their fold.
    rows = slice(None) if data.layout.weight is None else resampled(weight.numpy())
    sample = Decisions(*(field[rows].to(data.ranks.device) for field in fields))
    groups = groups[torch.isin(groups, sample.group.cpu())]
    if len(groups) < 2:
        raise InputError(
            f"The log has no behavior_prob column, and estimating one takes at least 2 independent episodes; it has "
            f"{len(groups)}. Add the column, or more episodes."
        )
    return sample, groups
