"""Whether a log holds the actions that a target takes."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from mixedac_pl.errors import InputError
from mixedac_pl.logs.episodes import Episodes
from mixedac_pl.policies.labels import listing, suggestion

if TYPE_CHECKING:
    from mixedac_pl.estimates import Caution

__all__: list[str] = []

# Shares of the target's decisions that the log says nothing about.
_WARN_ABOVE = 0.001
_REFUSE_ABOVE = 0.1
# A range only bounds a continuous logger's support roughly, so these are looser.
_WARN_OUTSIDE = 0.05
_REFUSE_OUTSIDE = 0.9
_DRAWS = 20_000


class Overlap:
    """Sums over chunks of a log, which say at the end whether the target can be evaluated on it."""

    def __init__(self, subject: str, labels: tuple[str, ...] | None) -> None:
        self.subject, self.labels = subject, labels
        self._steps = self._matches = 0
        self._dropped = self._barred = self._ratio = 0.0
        self._taken = torch.zeros(len(labels or ()), dtype=torch.float64)
        self._wanted = torch.zeros_like(self._taken)
        self._barred_labels = torch.zeros_like(self._taken)
        self._range: Tensor | None = None
        self._draws: list[Tensor] = []

    @property
    def wants_draws(self) -> bool:
        """Whether more of a continuous target's actions are of use."""
        return sum(map(len, self._draws)) < _DRAWS

    def update(self, chunk: Episodes, *, kept: Tensor | None = None, draws: Tensor | None = None) -> None:
        """Add a scored chunk, the target's ``[n]`` mass on the log's labels, and actions drawn from the target."""
        assert chunk.target_logprob is not None
        if not chunk.steps:
            return
        kept = torch.ones_like(chunk.reward) if kept is None else kept
        self._steps += chunk.steps
        self._matches += int(((chunk.target_logprob > -torch.inf) & (kept > 0)).sum())
        self._dropped += float((1 - kept).sum())
        if chunk.behavior_logprob is not None:
            self._ratio += float((kept * (chunk.target_logprob - chunk.behavior_logprob).exp()).nansum())
        if not chunk.discrete:
            seen = chunk.action if self._range is None else torch.cat([self._range, chunk.action])
            self._range = torch.stack(seen.aminmax(dim=0))
            self._draws += [] if draws is None else [draws]
        elif chunk.target_probs is not None:
            wanted = chunk.target_probs * kept[:, None]
            barred = wanted * (chunk.behavior_probs == 0) if chunk.behavior_probs is not None else 0 * wanted
            self._taken += chunk.action.bincount(minlength=len(self._taken)).cpu()
            self._wanted += (wanted - barred).sum(0).cpu()
            self._barred_labels += barred.sum(0).cpu()

    def verdict(self, unknown: Sequence[str] = ()) -> tuple["Caution", ...]:
        """Refuse a target that the log cannot speak for, and warn of a small gap.

        Args:
            unknown: The target's actions that are not among the log's labels.
        """
        from mixedac_pl.estimates import Caution

        if not self._steps:
            return ()
        share, finding, fatal = self._beyond_range() if self.labels is None else self._untaken(unknown)
        remedy = "Evaluate a target that keeps to the logger's actions, or log with a policy that also tries these."
        if fatal:
            raise InputError(f"No overlap: {self.subject} {finding} {remedy}")
        if not self._matches:
            raise InputError(
                f"No overlap: {self.subject} gives probability 0 to all {self._steps:,} logged actions, so the log "
                "says nothing about it. Check that it is the probability of the action that was logged, or evaluate a "
                "target that sometimes acts as the logger did."
            )
        if share <= (_WARN_OUTSIDE if self.labels is None else _WARN_ABOVE):
            return ()
        meaning = "The value is that of the target when it keeps to the logger's actions."
        return (Caution("unlogged_actions", f"The target {finding} {meaning}", remedy),)

    def _untaken(self, unknown: Sequence[str]) -> tuple[float, str, bool]:
        assert self.labels is not None
        unseen = self._wanted * (self._taken == 0)
        barred = float(self._barred_labels.sum()) / self._steps
        share = barred + (self._dropped + float(unseen.sum())) / self._steps
        missing = [*unknown, *(self.labels[at] for at in (unseen + self._barred_labels).nonzero()[:, 0])]
        taken = [label for label, count in zip(self.labels, self._taken, strict=True) if count]
        finding = (
            f"gives {share:.1%} of its probability to actions that the logger never takes"
            + (" in those states" if barred else "")
            + (f" ({listing(missing)})" if missing else "")
            + f". The logged actions are {listing(taken)}."
            + (suggestion(unknown[0], taken) if unknown else "")
        )
        # Among very many actions some go unseen by chance. Logged probabilities show it: the ratios still average 1.
        by_chance = self._ratio / self._steps > 1 - _REFUSE_ABOVE and barred <= _REFUSE_ABOVE
        return share, finding, share > _REFUSE_ABOVE and not by_chance

    def _beyond_range(self) -> tuple[float, str, bool]:
        if not self._draws or self._range is None:
            return 0.0, "", False
        draws = torch.cat(self._draws)
        share = float(((draws < self._range[0]) | (draws > self._range[1])).any(-1).double().mean())
        finding = f"takes {share:.0%} of its actions outside the range of the logged ones."
        # Even the logger's own next action is outside with a chance of up to 2 / n in each part.
        chance = 2 * draws.shape[1] / self._steps
        return share - 3 * chance, finding, share > _REFUSE_OUTSIDE and chance < 0.25
