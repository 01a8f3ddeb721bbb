"""The sums and solves that take a mixture from the sample to the whole log, with its correction and sampling error."""

import math
from collections.abc import Mapping, Sequence
from functools import partial

import torch
from torch import Tensor

from mixedac_pl.auto.candidates import Candidate, CrossFit, Mixture, Sums
from mixedac_pl.auto.ratio_shift import ratio_shift, ratio_sums
from mixedac_pl.auto.refit_parts import Line, LineSums, RefitSums, Refitted, Response
from mixedac_pl.auto.sample import SelectionSample
from mixedac_pl.auto.target_weights import TargetWeights
from mixedac_pl.datamodules.folds import FoldBatch
from mixedac_pl.functional.choices import scrambled
from mixedac_pl.functional.equations import Solution
from mixedac_pl.functional.intervals import centered_shares, cluster_moments, cluster_sums
from mixedac_pl.functional.moments import critic_moment
from mixedac_pl.functional.sums import map_sums, scaled, sum_of
from mixedac_pl.functional.system import at_alpha
from mixedac_pl.modules.features.basis import Basis, side_by_side

__all__: list[str] = []

# Errors are measured at this share of each ridge, as one that was chosen by luck hides the very noise that chose it.
_LOOSER = 0.1
# The ridge that predicts best is too strong for a mean. Its correction takes at most this, times (1 - gamma)^2.
_LIGHT = 1.0
# The correction of action values takes this one for each label, as labels share out the steps, up to so many.
_BALANCE, _MOST_LABELS = 1 / 3, 30
_GRAM_STEPS = 50_000


class Refit:
    """Fits a mixture's members to any set of episodes, in one pass.

    Residuals are held out, as those of a fit to the same steps are too small, most of all where the features are many
    and the episodes few. In a large log they come from one fit to the sample, for which nearly every step is held out.

    Args:
        mixture: What to fit.
        sample: What it was chosen on.
        clusters: How many the log has.
        rivals: For action values, bases that were not chosen. The correction balances their features too, since
            weights from a fit's own features cannot see what those leave out.

    Attributes:
        fits: The bases, in the order of the coefficients.
    """

    def __init__(
        self, mixture: Mixture, sample: SelectionSample, clusters: int, rivals: Sequence[CrossFit] = ()
    ) -> None:
        self.mixture, self.sample, self.clusters = mixture, sample, clusters
        self.equations, self.fits = sample.equations, tuple(dict.fromkeys([*mixture.shares, *rivals]))
        thins = sample.is_large and self.equations.any_residual
        self.gram_share = min(_GRAM_STEPS / sample.steps, 0.999) if thins else 1.0
        self._line_of = [
            Line(self.fits if mixture.of_actions else (one.fit,), one.recipe) for one, _ in mixture.members
        ]
        self.lines = list(dict.fromkeys(self._line_of))
        self._shifts = mixture.of_actions and sample.labels is not None and sample.overlap > 0
        self._balance = _BALANCE * min(len(sample.labels or [None]), _MOST_LABELS)
        self._toward = TargetWeights(mixture, sample, self._balance) if mixture.of_actions else None
        self._guesses = {fit: self._guess(fit) for fit in mixture.shares}

    def sums(self, batch: FoldBatch, asked: Tensor) -> RefitSums:
        """A batch's sums. ``asked`` marks the steps whose states the mean is over."""
        bases = {fit: fit.basis.evaluate(batch.tuples) for fit in self.fits}
        change, values = sum_of(self._held_out(fit, batch, bases[fit]) for fit in self._guesses)
        tuples = bases[self.fits[0]].tuples
        residual = (tuples.episodes.reward[:, None] + change) * tuples.counted[:, None]
        lines = {line: self._line_sums(line, batch, bases, residual, asked) for line in self.lines}
        columns = torch.cat([tuples.counted[:, None], asked[:, None], values * asked[:, None]], 1)
        columns = cluster_sums(columns, tuples.group, self.clusters)
        squares = (residual[:, -1] / self.sample.reward_unit).square()
        return RefitSums(lines, columns[:, 0], columns[:, 1:], torch.stack([squares.sum(), squares @ squares]))

    def solve(self, totals: RefitSums) -> Refitted:
        """Solve for each member, and carry the moments through the solution."""
        mean_features = totals.steps.new_zeros(sum(fit.width for fit in self.fits))
        members, responses = mean_features.new_zeros(len(self.mixture.members), len(mean_features)), []
        doubt = mean_features.new_zeros(())
        for line, found in totals.lines.items():
            place, mine = _place(line.fits, self.fits), self._members(line)
            mean_features[place] = found.sums.asked / found.sums.asked[-1].clamp(min=1)
            solutions = []
            for row, one, weight in mine:
                within = _place([one.fit], line.fits)
                own = found.sums.of(within) if len(line.fits) > 1 else found.sums
                solution = self.equations.solve(*own, one.alpha, one.ridge)
                members[row, _place([one.fit], self.fits)] = solution.answer
                solutions.append(map_sums(partial(_padded, within, len(found.sums.asked), 0), scaled(solution, weight)))
            if self.mixture.of_actions:
                response, doubt = self._balanced(found, sum_of(solutions), mean_features)
                responses.append([response, response])
                continue
            padded = partial(_padded, place, len(mean_features), -1)
            for alpha, share, ridges in self._ridges(line):
                gains = {ridge: self.equations.gain(*found.sums, alpha, ridge) for ridge in set(ridges)}
                by_ridge = {ridge: map_sums(padded, _respond(found, alpha, gain)) for ridge, gain in gains.items()}
                responses.append(scaled([by_ridge[ridge] for ridge in ridges], share))
        weights = members.new_tensor([weight for _, weight in self.mixture.members])
        jump = self.sample.reward_unit * (totals.powers[1] / totals.powers[0].clamp(min=1e-300)).sqrt()
        jump = jump.clamp(min=self.sample.least_jump) * self.sample.has_jumps
        looser, light = sum_of(responses)
        return Refitted(members, weights, looser, light, mean_features, totals.asked, totals.steps, jump, doubt)

    def occupancy(self, totals: RefitSums, mean_features: Tensor, batches: Sequence[FoldBatch]) -> list[Tensor]:
        """The weights of some steps in the mean at ``[D]`` features, as the heaviest line has them, in no unit."""
        line = max(self.lines, key=lambda line: sum(weight for _, _, weight in self._members(line)))
        (alpha, _, (_, ridge)), *_ = self._ridges(line)
        sums, equations = totals.lines[line].sums, self.equations
        gain = (
            equations.balance(*sums, self._balance) if self.mixture.of_actions else equations.gain(*sums, alpha, ridge)
        )
        beta, weights = mean_features[_place(line.fits, self.fits)] @ gain.sum(0), []
        for batch in batches:
            _, critic, weight = self._weighted(
                line, batch, {fit: fit.basis.evaluate(batch.tuples) for fit in line.fits}
            )
            weights.append(critic @ beta * weight)
        return weights

    def _members(self, line: Line) -> list[tuple[int, Candidate, float]]:
        return [(row, *member) for row, member in enumerate(self.mixture.members) if self._line_of[row] == line]

    def _ridges(self, line: Line) -> list[tuple[float, float, tuple[float, float]]]:
        """For each alpha of a line's members: their weight, and the looser and the light ridge."""
        found = []
        for alpha in dict.fromkeys(one.alpha for _, one, _ in self._members(line)):
            mine = [(max(one.ridge, 1e-300), weight) for _, one, weight in self._members(line) if one.alpha == alpha]
            share = sum(weight for _, weight in mine)
            looser = _LOOSER * math.exp(sum(weight * math.log(ridge) for ridge, weight in mine) / share)
            found.append((alpha, share, (looser, min(looser, _LIGHT * max(1 - self.sample.gamma, 0.02) ** 2))))
        return found

    def _guess(self, fit: CrossFit) -> Sequence[Solution]:
        """One basis's share of the mixture's solution, without each fold."""
        by_fold, mine = fit.sums, [(one, weight) for one, weight in self.mixture.members if one.fit is fit]
        if self.sample.is_large:
            recipes = list(dict.fromkeys(one.recipe for one, _ in mine))
            parts = (fit.sum(batch, fit.basis.evaluate(batch.tuples), recipes) for batch in self.sample.batches)
            by_fold = [self.sample.folds.ranks.total(parts)]
        elif self.equations.any_residual:
            shares = (theta @ self.mixture.shares[fit][:, None] for theta in fit.theta)
            return [Solution(theta, self.equations.gamma * theta, theta[:, 0]) for theta in shares]
        return [
            sum_of(
                scaled(self.equations.solve(*sums[one.recipe], one.alpha, one.ridge), weight) for one, weight in mine
            )
            for sums in by_fold
        ]

    def _held_out(self, fit: CrossFit, batch: FoldBatch, basis: Basis) -> list[Tensor]:
        """One basis's share of the ``[n, H]`` changes of value over each step, and of the values in ``asked``."""
        now, later, answer = self._guesses[fit][batch.fold]
        if fit.basis.per_fold and not self.sample.is_large:
            basis = fit.basis.evaluate(batch.tuples, batch.fold)
        return [basis.after @ later - basis.before @ now, basis.expected @ torch.stack([answer, later[:, -1]], 1)]

    def _weighted(self, line: Line, batch: FoldBatch, bases: Mapping[CrossFit, Basis]) -> tuple[Basis, Tensor, Tensor]:
        """A line's features on a batch, its critic, and the steps' weights."""
        basis, toward = side_by_side([bases[fit] for fit in line.fits]), self._toward
        weight = batch.weight(line.recipe.focus) if toward is None else toward(batch, bases[toward.fit].before)
        critic = line.fits[0].modules[line.recipe][batch.fold].critic_features(basis)
        return basis, critic, weight * basis.tuples.counted

    def _line_sums(
        self, line: Line, batch: FoldBatch, bases: Mapping[CrossFit, Basis], residual: Tensor, asked: Tensor
    ) -> LineSums:
        basis, critic, weight = self._weighted(line, batch, bases)
        tuples, module = basis.tuples, line.fits[0].modules[line.recipe][batch.fold]
        sign = 1 - 2 * (scrambled(tuples.group, tuples.time, 2) < 0.5).to(weight)[:, None]
        tilt = 0 if tuples.given_action else tuples.log_ratio.clamp(min=-50)[:, None]
        columns = torch.cat([residual, sign, residual * tilt, sign.abs(), tuples.episodes.is_terminal[:, None]], 1)
        # Residuals are linear, so these can stand in for the rewards of a value of 0.
        zero = torch.zeros_like(sign)
        ends = line.recipe.residual(tuples, basis.ratios, columns, zero, zero, self.sample.gamma)
        clustered, summed = (ends * weight[:, None]).tensor_split([residual.shape[1] + 1], 2)
        by_ratio: Sequence[Tensor] = ()
        if self._shifts:
            # The ratios stand for the target's actions only under weights that do not depend on the action.
            by_state = batch.weight(line.recipe.focus) * tuples.counted
            by_ratio = ratio_sums(tuples, critic, ends[0, :, : clustered.shape[2]], by_state, self.clusters)
        return LineSums(
            Sums(module.system(basis, weight, self.gram_share), asked.to(weight) @ basis.expected),
            cluster_sums(weight, tuples.group, self.clusters),
            cluster_moments(critic, clustered, tuples.group, self.clusters),
            critic_moment(critic, summed),
            by_ratio,
        )

    def _balanced(self, found: LineSums, solution: Solution, mean_features: Tensor) -> tuple[Response, Tensor]:
        """Action values, corrected on all their bases and then by the ratios."""
        gain = self.equations.balance(*found.sums, self._balance)
        response, doubt = _respond(found, 0.0, gain), gain.new_zeros(())
        theta = solution.answer + torch.einsum("hdj,jh->d", gain, self.equations.moments(found.sums.system, solution))
        if self._shifts:
            mass, error = mean_features @ gain @ found.probes[0, :, -2], (response.influence @ mean_features).norm()
            shift = ratio_shift(
                found.by_ratio, found.sums.system, found.moments[:, 0], mass, error, self.sample.is_single
            )
            theta[-1] += shift.value
            response.correction[-1] += shift.value
            response.influence[:, -1] += shift.influence
            response.leverage[:, -1] += shift.leverage
            doubt = shift.doubt
        return response._replace(theta=theta), doubt


def _respond(found: LineSums, alpha: float, gain: Tensor) -> Response:
    residuals, signs = at_alpha(found.moments, alpha).tensor_split([-1], -1)
    tilted, ones, ends = at_alpha(found.probes, alpha).tensor_split([-2, -1], -1)

    def through(moments: Tensor) -> Tensor:
        return torch.einsum("hdj,...jh->...d", gain if moments.shape[-1] > 1 else gain.sum(0, True), moments)

    shares, theta = through(residuals), through(at_alpha(found.sums.system.offset, alpha))
    others = map(through, (signs, tilted, ones, ends))
    return Response(theta, shares.sum(0), centered_shares(shares, found.weight), *others)


def _padded(place: slice, width: int, axis: int, part: Tensor) -> Tensor:
    """Put some features' numbers in their place among all, along an axis."""
    return torch.nn.functional.pad(part.movedim(axis, -1), (place.start, width - place.stop)).movedim(-1, axis)


def _place(some: Sequence[CrossFit], among: Sequence[CrossFit]) -> slice:
    """Where the features of a run of bases lie among those of more."""
    start = sum(fit.width for fit in among[: among.index(some[0])])
    return slice(start, start + sum(fit.width for fit in some))
