"""The value function that a result keeps: the stack as fitted to the whole sample, and its correction at each state."""

import math

import torch
from torch import Tensor

from mixedac_pl.auto.estimate.asked import Asked
from mixedac_pl.auto.estimate.correction import Corrected, Query, Sums
from mixedac_pl.auto.estimate.mixture_value import MixtureValue
from mixedac_pl.auto.neighbors import Interest
from mixedac_pl.auto.search.account import chosen
from mixedac_pl.auto.search.stack import Stack
from mixedac_pl.estimates import Estimate
from mixedac_pl.functional.intervals import centered_shares

# The squares of this many sums of random signs give those of a single value's weights closely enough.
_SIGN_SUMS = 32


class StoredModel:
    """Builds a ``MixtureValue``, whose first features are those that the correction balances.

    Attributes:
        model: Until ``completed``, it has the stacked values and no errors.
        state_error: What a single state's value may be off by, beyond what the residuals show.
    """

    def __init__(self, stack: Stack, level: float) -> None:
        self.stack, sample, solutions = stack, stack.sample, stack.solutions[None]
        fits = list(dict.fromkeys([*stack.balanced, *solutions]))
        self.model = MixtureValue([fit.portable() for fit in fits], sample.history, sample.support, 0, level, {})
        probe = sample.probes.episodes.state[:1]
        blank = [probe.new_zeros(features(probe).shape[1] + 1) for features in self.model.features]
        parts = [solutions[fit].answer if fit in solutions else zero for fit, zero in zip(fits, blank, strict=True)]
        self.model.theta, self._width = torch.cat(parts), sum(map(len, parts[: len(stack.balanced)]))
        states = sample.states.sample[: len(sample.probes)]
        self.model.spread = (self.model.basis(states) @ self.model.theta).std(correction=0)
        self.state_error = math.hypot(stack.unseen.state, self._error_of_choices())

    def _error_of_choices(self) -> float:
        """The model has the target's mean choice from like logged states. That is noisy where it follows the logger."""
        sample, like = self.stack.sample, Interest()
        state, solutions = sample.probes.episodes.state, self.stack.solutions[None].items()
        own = sum(fit.features(sample.probes, None).solved(solution).answer for fit, solution in solutions)
        like.fit(sample.forgetful, state)
        return float(((own - self.model.basis(state) @ self.model.theta).square() * like.share).mean().sqrt())

    def at(self, asked: Asked) -> Query | None:
        """The mean of the stacked values and of the balanced features at the queries, if there are any."""
        mean = asked.mean_features(self.model)
        return None if mean is None else Query(mean[: self._width], float(mean @ self.model.theta))

    def completed(self, sums: Sums, fit: Corrected, estimate: Estimate, jump: float, pays: Tensor) -> MixtureValue:
        """Add the correction and the errors.

        A correction that suits a mean is too noisy for a single state, so it is shrunk as James and Stein would, by the
        share of its spread among states that sampling explains. What is left out counts as error.
        """
        model = self.model

        def response(moments: Tensor) -> Tensor:
            return torch.nn.functional.pad(fit.response(moments).answer, (0, len(model.theta) - self._width))

        change, influence = response(sums.system.offset[0]), centered_shares(response(sums.residuals), sums.steps)
        basis = model.basis(self.stack.sample.probes.episodes.state)
        near = basis.mean(0)
        noise, spread = (((basis - near) @ part).square().sum() for part in (influence.T, change))
        kept = (1 - noise / spread.clamp(min=1e-300)).clamp(min=0)
        left_out = (1 - kept) * change
        left_out[-1] -= left_out @ near
        signs = torch.stack([sums.ones, *(part.sum(0) for part in sums.signs.tensor_split(_SIGN_SUMS))])
        parts = {} if estimate.uncertainty is None else estimate.uncertainty.parts
        others = [size for name, size in parts.items() if name != "rare_events"]
        model.theta, model.influence, model.doubts = model.theta + kept * change, influence, left_out[None]
        model.weighting, model.jump = response(signs[..., None] * pays), near.new_tensor(jump)
        model.margin = near.new_tensor(math.hypot(*others, estimate.value - fit.value, self.state_error))
        model.clusters = int(sums.steps.count_nonzero())
        model.chosen = chosen(self.stack) | {"correction": float(f"{estimate.value - fit.plain:.3g}")}
        return model
