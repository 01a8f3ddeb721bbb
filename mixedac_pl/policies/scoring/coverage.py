"""Whether a log holds the actions that a target takes."""

import copy
import math
import shlex
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from mixedac_pl.errors import Caution, InputError
from mixedac_pl.logs.encoder import StateEncoder
from mixedac_pl.logs.episodes import Episodes
from mixedac_pl.policies.calling.aligned import Strays
from mixedac_pl.policies.calling.labels import listing, suggestion
from mixedac_pl.policies.scoring.draws import rows_at_once
from mixedac_pl.policies.scoring.frequencies import count_actions, draws_of, frequency_cautions, imbalance

# Shares of the target's decisions that the log says nothing about.
_WARN_ABOVE = 0.001
_REFUSE_ABOVE = 0.1
# A range only bounds a continuous logger's support roughly, so these are looser.
_WARN_OUTSIDE = 0.05
_REFUSE_OUTSIDE = 0.9
_SAMPLE = 20_000


@dataclass(frozen=True)
class Overlap:
    """Sums over steps that tell whether a target can be evaluated from a log."""

    steps: int = 0
    possible: int = 0
    ratios: float = 0.0
    squares: float = 0.0
    repeats: int = 0  # Steps that keep the action which was drawn for their group.

    @classmethod
    def of(cls, target_logprob: np.ndarray, behavior_logprob: np.ndarray | None) -> "Overlap":
        """Sum over some steps."""
        ratio = np.zeros(0) if behavior_logprob is None else np.exp(np.minimum(target_logprob - behavior_logprob, 200))
        return cls(len(target_logprob), int((target_logprob > -np.inf).sum()), ratio.sum(), (ratio**2).sum())

    def __add__(self, other: "Overlap") -> "Overlap":
        return Overlap(*(mine + theirs for mine, theirs in zip(vars(self).values(), vars(other).values(), strict=True)))

    def check(self, log: str, target: str, behavior: str | None) -> tuple[Caution, ...]:
        """Refuse a target that never acts as the log does. Object where the ratios do not average 1, as they must."""
        if not self.possible:
            raise InputError(
                f"{log}: by {target}, the target policy never takes a logged action. With no overlap, the log says "
                "nothing about it. Check how its actions are spelled, or evaluate a policy nearer to the logger's."
            )
        mean = self.ratios / self.steps
        error = math.sqrt(max(self.squares / self.steps - mean**2, 0) / (self.steps - self.repeats))
        # A few huge ratios swell the standard error as much as the mean, so a mean past 5 counts by itself.
        if behavior is None or (abs(mean - 1) <= max(0.1, 4 * error) and mean < 5):
            return ()
        message = f"The ratio of {target} to {behavior} averages {mean:.3g}, where it should average 1."
        remedy = (
            "Check that each is the chance of the action in its own row. For the chance of one fixed action, write "
            "--behavior-prob ACTION=COLUMN or --target-prob-column ACTION=COLUMN."
        )
        if mean - 1 > 4 * error:
            return (Caution("impossible_ratios", message, remedy),)
        remedy += " If so, the target takes actions that the logger hardly does."
        return (Caution("ratio_mean", message, remedy),)


class Coverage:
    """Sums and small samples over chunks of a log, which say at the end whether the target can be evaluated on it.

    Attributes:
        changes_actions: Whether the target is a change to the logged action.
        certain: On how many steps a ``target_prob`` column is above a half.
    """

    def __init__(
        self, labels: tuple[str, ...] | None, strays: Strays, changes_actions: bool, encoder: StateEncoder
    ) -> None:
        self.labels, self.strays, self.changes_actions, self.encoder = labels, strays, changes_actions, encoder
        self.overlap, self.certain = Overlap(), 0
        self.frequencies: list[np.ndarray] = []
        self.imbalances: list[tuple[str, str] | None] = []
        self.dropped, self.covered, self.estimated, self.without_ratio = 0.0, 0.0, 0, 0
        self.taken, self.wanted, self.barred = torch.zeros(3, len(labels or ()), dtype=torch.float64, device="cpu")
        self.extremes: list[Tensor] = []
        self.draws: list[Tensor] = []
        self.logged: list[Tensor] = []

    def __add__(self, other: "Coverage") -> "Coverage":
        total = copy.copy(self)
        for name in vars(self).keys() - {"labels", "changes_actions", "encoder"}:
            setattr(total, name, getattr(self, name) + getattr(other, name))
        return total

    def sampled(self, rows: Tensor) -> Tensor:
        """The few of a chunk's rows that are still of use as a sample."""
        return rows[:: 1 + len(rows) // 2000] if sum(map(len, self.logged)) < _SAMPLE else rows[:0]

    def update(self, chunk: Episodes, *, kept: Tensor | None = None) -> None:
        """Add a scored chunk, and the target's ``[n]`` mass on the log's labels."""
        if not chunk.steps:
            return
        self.without_ratio += chunk.target_logprob is None
        target, logger = torch.zeros(chunk.steps, dtype=torch.float64, device="cpu"), None
        if chunk.target_logprob is not None:
            target, logger = chunk.target_logprob.cpu(), chunk.behavior_logprob
        kept = torch.ones_like(target) if kept is None else kept.cpu()
        target = target if chunk.weight is None else target + chunk.weight.log().cpu()
        self.overlap += Overlap.of(target.numpy(), None if logger is None else logger.cpu().numpy())
        self.dropped += float((1 - kept).sum())
        self.covered += 0.0 if logger is None else float((kept * (target - logger.cpu()).exp()).nansum())
        self.estimated += logger is None
        if chunk.discrete and chunk.behavior_logprob is not None:
            draws = draws_of(chunk.to("cpu"))
            self.overlap += Overlap(repeats=chunk.steps - len(draws.rows))
            self.frequencies += [count_actions(draws)] if chunk.weight is None else []
            self.imbalances = self.imbalances or [imbalance(draws, self.encoder)]
        if not chunk.discrete:
            self.extremes = list(torch.cat([chunk.action.cpu(), *self.extremes]).aminmax(dim=0, keepdim=True))
            if chunk.target_draws is not None and len(chosen := self.sampled(chunk.target_draws[:, 0])):
                self.draws.append(chosen.to("cpu", copy=True))
            self.logged.append(self.sampled(chunk.action).to("cpu", copy=True))
            return
        self.taken += chunk.action.bincount(minlength=len(self.taken)).cpu()
        if chunk.target_probs is not None:
            self._tally(chunk, chunk.target_probs, kept)

    def _tally(self, chunk: Episodes, probs: Tensor, kept: Tensor) -> None:
        """Sum the target's probability of each action, apart for the rows on which the logger could not take it."""
        size, barred = rows_at_once(probs.shape[1]), torch.zeros_like(self.barred)
        wanted = probs[0].cpu() * kept.sum() if probs.stride(0) == 0 else kept @ probs.cpu()
        if chunk.behavior_probs is not None:
            parts = (rows.split(size) for rows in (probs, chunk.behavior_probs, kept))
            for own, logger, share in zip(*parts, strict=True):
                barred += share @ (own * (logger == 0)).cpu()
        elif chunk.behavior_logprob is not None:
            # A logger that was certain of its action gave no chance to any other.
            for rows in (chunk.behavior_logprob >= 0).nonzero()[:, 0].split(size):
                barred += kept[rows.cpu()] @ probs[rows].scatter_(1, chunk.action[rows, None], 0).cpu()
        self.wanted += (wanted - barred).clamp(min=0)
        self.barred += barred

    def verdict(self, log: str, target: str, behavior: str | None) -> tuple[Caution, ...]:
        """Refuse a target that the log cannot speak for, and warn of smaller gaps. The arguments are names."""
        if not self.overlap.steps:
            return ()
        finding, serious, fatal = self._beyond_range() if self.labels is None else self._untaken(self.labels)
        remedy = self._remedy(behavior or "behavior_prob")
        if fatal:
            raise InputError(f"{log}: there is no overlap. By {target}, the policy {finding} {remedy}")
        cautions = self.overlap.check(log, target, None if self.without_ratio else behavior)
        if behavior and self.labels and (misfit := self._misfit(behavior, self.labels)):
            cautions = misfit  # It says why the ratios are off.
        if self.certain == self.overlap.steps and self.estimated and self.taken.count_nonzero() > 1:
            message = f"{target} is above a half on every row, which says that the target favors each logged action."
            advice = (
                "For the chance of one fixed action, name it target_prob_<action>, or name that action as the target."
            )
            cautions += (Caution("target_is_logger", message, advice),)
        if clipping := self._clipping():
            return (*cautions, clipping)
        if not serious:
            return cautions
        meaning = "The value is that of the target when it keeps to the logger's actions."
        meaning += " The interval holds what the others could be worth." * bool(self.uncovered)
        if self.without_ratio and self.labels is None:
            meaning = "What those actions earn is extrapolated."
        return (*cautions, Caution("unlogged_actions", f"The target {finding} {meaning}", remedy))

    def _misfit(self, behavior: str, labels: tuple[str, ...]) -> tuple[Caution, ...]:
        counted = frequency_cautions(self.frequencies, behavior, labels) if self.frequencies else ()
        if counted or not any(self.imbalances):
            return counted
        finding, remedy = next(filter(None, self.imbalances))
        return (Caution("behavior_frequency", f"{finding} than {behavior} allows.", remedy),)

    def _remedy(self, behavior: str) -> str:
        if self.changes_actions:
            return "Keep the changed actions among the logged ones, as with bounds=(LOW, HIGH) or ',bounds=LOW/HIGH'."
        if self.labels is not None and self.barred.any():
            wanted = self.labels[int(self.barred.argmax())]
            other = self.labels[int(self.taken.index_fill(0, self.barred.argmax(), -1).argmax())]
            spec = shlex.quote(f"{wanted},otherwise={other}")
            return (
                f"To take {wanted!r} only where the logger's probabilities ({behavior}) allow it, use "
                f"WhereAvailable({wanted!r}, otherwise={other!r}), or --target {spec}."
            )
        return "Evaluate a target that keeps to the logger's actions, or log with a policy that also tries these."

    @property
    def uncovered(self) -> float:
        """The share of the target's choices that the logger would never make. It is 0 for continuous actions."""
        if self.labels is None or not self.overlap.steps or (share := self._untaken_share) <= _WARN_ABOVE:
            return 0.0
        # Among very many actions some go unseen by chance, and then the ratios still average 1.
        is_chance = (self.covered - self.strays.unmade) / self.overlap.steps > 1 - share / 2
        return float(self.barred.sum()) / self.overlap.steps if is_chance else share

    @property
    def _untaken_share(self) -> float:
        unseen = float(self.barred.sum() + self.wanted @ (self.taken == 0).double())
        return (unseen + self.dropped + self.strays.unmade) / self.overlap.steps

    def _untaken(self, labels: tuple[str, ...]) -> tuple[str, bool, bool]:
        steps, unseen = self.overlap.steps, self.wanted * (self.taken == 0)
        barred, share = float(self.barred.sum()) / steps, self._untaken_share
        missing = [*self.strays.actions, *(labels[at] for at in (unseen + self.barred).nonzero()[:, 0])]
        taken = [label for label, count in zip(labels, self.taken, strict=True) if count]
        finding = (
            f"gives {share:.1%} of its probability to actions that the logger never takes"
            + (" in those states" if barred else "")
            + (f" ({listing(missing)})" if missing else "")
            + f". The logged actions are {listing(taken)}."
            + (suggestion(missing[0], taken) if self.strays.actions else "")
        )
        # Among very many actions some go unseen by chance. Logged probabilities show it: the ratios still average 1.
        by_chance = (self.covered - self.strays.unmade) / steps > 1 - _REFUSE_ABOVE and barred <= _REFUSE_ABOVE
        return finding, share > _WARN_ABOVE, share > _REFUSE_ABOVE and not by_chance

    def _beyond_range(self) -> tuple[str, bool, bool]:
        if not self.draws:
            return "", False, False
        draws, (low, high) = torch.cat(self.draws), torch.cat(self.extremes).aminmax(dim=0)
        share = float(((draws < low) | (draws > high)).any(-1).double().mean())
        # Even the logger's own next action is outside with a chance of up to 2 / n in each part.
        chance = 2 * draws.shape[1] / self.overlap.steps
        finding = f"takes {share:.0%} of its actions outside the range of the logged ones."
        return finding, share - 3 * chance > _WARN_OUTSIDE, share > _REFUSE_OUTSIDE and chance < 0.25

    def _clipping(self) -> Caution | None:
        """Logged actions that pile up on a bound have a probability there, which no density can be divided by."""
        if not self.extremes:
            return None
        logged, bounds = torch.cat(self.logged), torch.stack(tuple(torch.cat(self.extremes).aminmax(dim=0)))
        piled = (logged == bounds[:, None]).sum(1) > max(5, 0.01 * len(logged))
        if self.draws:
            draws = torch.cat(self.draws)
            on_bound = torch.isclose(draws, bounds[:, None], rtol=1e-6, atol=0).any(1)
            piled &= torch.stack([draws < bounds[0], draws > bounds[1]]).any(1) & ~on_bound
            fault, remedy = "the target's are not", "Give the target the same bounds (bounds=LOW/HIGH)"
        else:
            piled &= self.estimated > 0
            fault, remedy = "target_prob must there be the chance of being clipped, not a density", "Check that it is"
        if not piled.any():
            return None
        message = f"The logged actions are clipped (at {bounds[piled][0]:g}), and {fault}."
        return Caution("clipped_actions", message, f"{remedy}, or log the actions before they are clipped.")
