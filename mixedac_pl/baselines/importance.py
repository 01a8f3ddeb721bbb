"""Importance sampling along episodes, with an interval that owns up to the steps that few episodes speak for."""

from typing import NamedTuple

import torch
from torch import Tensor

from mixedac_pl.baselines.needs import Ratios, checked, error_of_mean, unseen_outcome
from mixedac_pl.errors import InputError
from mixedac_pl.estimates import Caution, Estimate, Task
from mixedac_pl.functional.per_decision import cumulative_log_ratio, normalized_returns, weighted_returns

# Shares of the horizon that may be missing or thin without a warning, and rest on a handful without losing the verdict.
_TOLERATED, _FATAL = 0.05, 0.25
# Effective episodes. A smaller log is judged against half of its own size.
_THIN, _HANDFUL = 20, 5
_LEAN = 4
_USE_AUTO = "Use auto, which does not multiply ratios along whole episodes."


class _Paths(NamedTuple):
    """The ``[n]`` steps that count, of ``[E]`` episodes that are logged from their start."""

    log_ratio: Tensor
    term: Tensor
    position: Tensor
    length: Tensor

    def by_step(self, values: Tensor, how: str = "sum") -> Tensor:
        """Reduce over the episodes that are still running, at each of the ``T`` steps."""
        empty = values.new_zeros(int(self.length.max()))
        return empty.scatter_reduce_(0, self.position, values, how, include_self=False)

    def returns(self, log_weight: Tensor, gamma: float) -> tuple[Tensor, Tensor]:
        return normalized_returns(log_weight, self.term, self.position, self.length, gamma=gamma)


def importance_sample(
    task: Task, ratios: Ratios, term: Tensor, *, normalize: bool, baseline: Tensor | None = None
) -> Estimate:
    """Average ``baseline + sum_t gamma^t w_t term_t`` over the episodes that are logged from their start.

    ``term`` is ``[n]``. ``baseline`` is ``[E]``, and also stands for what follows a cut.
    """
    episodes, gamma = task.episodes, task.gamma
    # Without a baseline, a start with no step would count as a return of 0.
    used = (episodes.first_step == 0) & ((episodes.length > 0) | (baseline is not None))
    length = episodes.length[used].clamp(max=task.horizon or episodes.steps)
    steps = used[episodes.episode] & (episodes.position < (task.horizon or episodes.steps))
    if not steps.any():
        raise InputError("Importance sampling needs episodes that are logged from their first step. Use auto.")
    cut = () if baseline is not None else _cut_short(length, episodes.terminal[used], task)
    paths = _Paths(ratios.log[steps], term[steps], episodes.position[steps], length)
    log_weight = cumulative_log_ratio(paths.log_ratio, paths.position)
    returns, overlap = paths.returns(log_weight, gamma)
    if not normalize:
        returns = weighted_returns(log_weight, paths.term, paths.position, length, gamma=gamma)
    elif baseline is None and not overlap.all():
        log_weight = torch.where(overlap[paths.position] > 0, log_weight, _stand_in(paths))
        returns = paths.returns(log_weight, gamma)[0]
    if not returns.isfinite().all():
        raise InputError("The products of ratios overflow. Check the behavior's probabilities, or use snpdis or auto.")
    returns = returns if baseline is None else returns + baseline[used]
    discount = gamma ** torch.arange(len(overlap), device="cpu").to(overlap)
    overlap = torch.minimum(overlap, _expected_overlap(paths))
    allowance, cautions, answerable = _thin_steps(paths, overlap, discount, centered=normalize)
    least = _least_error(paths, log_weight, overlap, discount)
    estimate = Estimate(
        float(returns.mean()),
        error_of_mean(returns, episodes.group[used], task, least=least, allowance=allowance),
        warnings=ratios.cautions + cautions + cut,
        diagnostics=ratios.diagnostics,
        answerable=answerable,
    )
    return checked(estimate, task, ratios)


def _stand_in(paths: _Paths) -> Tensor:
    """Log-weights for the steps that no episode reaches by following the target: each step's own ratio, or else 1."""
    some = paths.by_step(paths.log_ratio, "amax") > -torch.inf
    return torch.where(some[paths.position], paths.log_ratio, 0)


def _expected_overlap(paths: _Paths) -> Tensor:
    """The effective episodes at each step if ratios were independent over time.

    A sample that lacks the rare, heavy products looks more even than it is. Single ratios show what it lacks.
    """
    episodes, ratio = len(paths.length), paths.log_ratio.clamp(max=100).exp()
    running = paths.by_step(torch.ones_like(ratio)) / episodes
    spread = (paths.by_step(ratio.square(), "mean") / paths.by_step(ratio, "mean").square()).nan_to_num(1) - 1
    # An episode that has ended has a ratio of 1.
    return (episodes / (1 + running * spread).cumprod(0)).clamp(min=1)


def _thin_steps(
    paths: _Paths, overlap: Tensor, discount: Tensor, *, centered: bool
) -> tuple[float, tuple[Caution, ...], bool]:
    """An allowance for the steps that few episodes speak for, a warning, and whether a verdict may still be given."""
    episodes = len(paths.length)
    thin, handful = (min(size, episodes / 2) for size in (_THIN, _HANDFUL))
    mean, square = (paths.by_step(paths.term**power) / episodes for power in (1, 2))
    spread = (square - centered * mean.square()).clamp(min=0).sqrt()
    # A weighted mean typically leans by a few spreads over its effective size, the same way at every step. On a
    # handful of episodes it is as unknown as one episode's term.
    allowance = float((discount * spread * (_LEAN * (1 / overlap - 1 / episodes)).clamp(0, 1)).sum())
    # Rewards may all come late, so a step counts by its share of them if that is more than its share of the time.
    stakes = torch.stack([paths.by_step(torch.ones_like(paths.term)), square.sqrt()]) * discount
    weak, fatal, unreached = (
        float((stakes @ lacking.to(stakes) / stakes.sum(1)).nan_to_num().max())
        for lacking in (overlap < thin, overlap < handful, overlap == 0)
    )
    if unreached > _TOLERATED:
        message = (
            f"No logged episode follows the target for more than {int((overlap > 0).sum())} steps. That leaves "
            f"{unreached:.0%} of the discounted horizon, of which importance sampling can say nothing."
        )
    elif fatal > _FATAL:
        message = (
            f"For {fatal:.0%} of the discounted horizon, the weights rest on fewer than {handful:g} episodes. That is "
            "too few for a verdict."
        )
    elif weak > _TOLERATED:
        message = (
            f"For {weak:.0%} of the discounted horizon, the weights rest on fewer than {thin:g} episodes. The estimate "
            "may lean toward the logger's value, and the interval is widened only by a rough allowance."
        )
    else:
        return allowance, (), True
    return allowance, (Caution("weak_overlap", message, _USE_AUTO),), unreached <= _TOLERATED and fatal <= _FATAL


def _least_error(paths: _Paths, log_weight: Tensor, overlap: Tensor, discount: Tensor) -> float:
    """What one outcome would move the estimate by, if it came on other episodes than those that carry the weight."""
    weight = (log_weight - paths.by_step(log_weight, "amax")[paths.position]).exp().nan_to_num()
    mean = (paths.by_step(weight * paths.term) / paths.by_step(weight)).nan_to_num()
    reach = paths.by_step((paths.term - mean[paths.position]).abs(), "amax") * (overlap > 0)
    return unseen_outcome(reach, paths.term, discount / overlap.clamp(min=1))


def _cut_short(length: Tensor, terminal: Tensor, task: Task) -> tuple[Caution, ...]:
    if task.horizon is None:
        missing = float((task.gamma ** length.double() * ~terminal).mean())
        if missing <= _TOLERATED:
            return ()
        message = (
            f"The log stops before {missing:.0%} of the discounted horizon, and that part counts as earning nothing."
        )
        return (Caution("cut_short", message, "Use auto or dr, which estimate what follows a timeout."),)
    short = ~terminal & (length < task.horizon)
    if not short.any():
        return ()
    message = (
        f"{int(short.sum()):,} of {len(short):,} episodes are cut off before {task.horizon:,} steps with a known "
        f"outcome, the shortest at {int(length[short].min()):,}."
    )
    if short.double().mean() > _TOLERATED:
        raise InputError(f"{message} A sum along logged episodes cannot go further. Shorten the horizon, or use auto.")
    return (Caution("cut_short", f"{message} The rest of them counts as earning nothing.", "Use auto."),)
