"""The distribution of the return, learned step by step.

A return is the fitted value of its start plus the discounted sum of the temporal differences. The characteristic
function of that sum obeys a Bellman equation at each frequency, with a product in the place of the sum. No grid blurs
it from step to step, and the weights that give its sampling error cost no more than it does.
"""

import math

import numpy as np
import torch
from scipy.optimize import isotonic_regression
from torch import Tensor

from mixedac_pl.estimates import Estimate, ReturnCurve
from mixedac_pl.functional.intervals import effective_dof
from mixedac_pl.risk.backups import Backups

WIDTH, LEFT = 40, 0.03
_FREQUENCIES, _EDGE_FREQUENCIES, _LEVELS = 64, 192, 96
# The range of returns reaches this many standard deviations past the starts' values.
_REACH = 5.0
# It is then widened until no more than this chance lies past either end, as a coarse look over a wider one tells.
_BEYOND, _COARSE_FREQUENCIES, _LOOKS = 2e-4, 48, 4


def return_curve(backups: Backups, estimate: Estimate) -> ReturnCurve:
    """The distribution function. What ``estimate`` allows for besides sampling may shift it as a whole."""
    grid, chance, influence, allowance = _one_step(backups) if backups.count == 1 else _many_steps(backups, estimate)
    # A running maximum would carry the crest of a ripple far into the tail.
    chance = chance.new_tensor(isotonic_regression(chance.cpu().numpy()).x)
    chance[0], chance[-1], influence[:, [0, -1]], allowance[[0, -1]] = 0, 1, 0, 0
    present = int(backups.by_cluster(torch.ones_like(backups.steps.weight)).count_nonzero())
    tail = int((chance - 0.1).abs().argmin())
    dof = float(effective_dof(influence[:, tail], present, allowance[tail]))
    return ReturnCurve(grid, chance, influence, allowance, dof, _effective_count(backups))


def _effective_count(backups: Backups) -> float:
    """The effective number of the steps that stand for the target's, over the number that one return takes."""
    reaching, total = backups.asked.mean(0).float(), torch.zeros_like(backups.smoother[0])
    for _ in range(backups.count):
        weight = reaching @ backups.smoother
        reaching, total = backups.gamma * weight @ backups.after, total + weight
    own = total[backups.steps.taken]
    return float((own.sum().square() / own.square().sum() / total.sum()).nan_to_num(1))


def _one_step(backups: Backups) -> list[Tensor]:
    """The rewards' own weighted distribution, which keeps the jumps at values that recur."""
    steps, smoother = backups.steps, backups.smoother.double()
    ends = torch.logspace(-4, -2, _LEVELS // 8, device="cpu")
    shares = torch.cat([torch.linspace(0, 1, _LEVELS, device="cpu"), ends, 1 - ends]).to(steps.reward)
    weight, (ranked, order) = backups.asked.mean(0) @ smoother, steps.reward.sort()
    mass, distinct = weight[order].abs().cumsum(0), ranked.unique_consecutive()
    # Levels lie evenly among the target's rewards, and among all that occur.
    among = ranked[torch.searchsorted(mass, shares * mass[-1])], distinct[(shares * (len(distinct) - 1)).round().long()]
    levels = torch.cat(among).unique()
    # Each level has two points: just below it, and at it.
    point = torch.searchsorted(levels, steps.reward) + torch.searchsorted(levels, steps.reward, right=True)
    points = torch.arange(2 * len(levels), device=point.device)
    theta = smoother.new_zeros(len(smoother), len(points)).index_add_(1, point, smoother).cumsum(1)
    parts = [
        backups.influence(
            weight[:, None] * ((point[:, None] <= some).double() - steps.before @ own), backups.asked @ own
        )
        for some, own in zip(points.split(32), theta.split(32, 1), strict=True)
    ]
    chance = backups.asked.mean(0) @ theta
    return [levels.repeat_interleave(2), chance, torch.cat(parts, 1), torch.zeros_like(chance)]


def _many_steps(backups: Backups, estimate: Estimate) -> list[Tensor]:
    (low, high, spread), (least, most), steps = _likely_range(backups), estimate.limits, backups.steps
    # Rewards that never varied set no limits, but a sum of them, such as a lifetime, still keeps their sign.
    least = max(least, 0.0) if steps.reward.min() >= 0 else least
    most = min(most, 0.0) if steps.reward.max() <= 0 else most
    frequencies, likely = _FREQUENCIES, min(high, most) - max(low, least)
    sums_rewards = not steps.after[:, -1].all() and spread > float(backups.value_spread)
    if sums_rewards:
        # Episodes that end early pile up at an edge, which lies at one return and not at one distance from the value.
        backups.forget_values()
        frequencies = _EDGE_FREQUENCIES
    # Mass beyond the period would wrap around. Unlike a sum of rewards, one of differences can pass what is possible.
    first, last = _widened(backups, max(low, least), min(high, most))
    low, high = max(first, least), min(last, most)
    first, last = (low, high) if sums_rewards else (first, last)
    frequencies = round(frequencies * min((last - first) / likely, 2)) if likely > 0 else frequencies
    # This is about the finest detail that the frequencies show.
    detail = _width(first, last) / frequencies
    begin, period = first - 4 * detail, (frequencies + 8) * detail
    order = torch.arange(1, frequencies + 1, device="cpu").to(backups.asked)
    function, influence = _characteristic(backups, 2 * math.pi / period * order, begin)
    is_count = backups.gamma == 1 and detail < 1 and bool((steps.reward == steps.reward.round()).all())
    if is_count:
        whole = torch.arange(math.floor(low), math.ceil(high) + 1, device="cpu").to(order)
        grid, read = whole.repeat_interleave(2), torch.stack([whole - 0.5, whole + 0.5], 1).flatten()
        read = read.clamp(begin, begin + period)
    else:
        inner = torch.linspace(low, high, 3 * frequencies + 1, dtype=order.dtype, device="cpu").to(order)
        grid = torch.cat([inner[:1], inner, inner[-1:]])
        # Where rewards are mostly 0, so are many returns.
        lump = detail * bool((steps.reward == 0).double().mean() > 0.25)
        read = grid.clamp(low + lump * (low == 0), high - lump * (high == 0))
    share = (read - begin) / period
    waves = _waves(order, share)

    def inverse(band: int) -> Tensor:
        """From the characteristic function to the chances. The band's upper half is tapered, against ripples."""
        taper = (math.pi / 2 * (2 * order / band - 1).clamp(0, 1)).cos().square()
        return (waves * taper[:, None, None]).flatten(0, 1)

    fine, rough = inverse(frequencies), inverse(frequencies // 2)
    chance, allowance = share + function @ fine, (function @ (fine - rough)).abs() / 2
    if not is_count and estimate.uncertainty is not None:
        gap = float(grid[-1] - torch.trapezoid(chance, grid)) - estimate.value
        shift = math.hypot(estimate.uncertainty.allowance, gap)
        # Toward an end that no return can pass, there is less and less room for a shift.
        room = torch.stack([(grid - least) / (estimate.value - least), (most - grid) / (most - estimate.value)])
        shifts = shift * room.nan_to_num(1).amin(0).clamp(0, 1) + detail / 8
        higher, lower = (np.interp((grid + side * shifts).cpu(), grid.cpu(), chance.cpu()) for side in (1, -1))
        allowance = allowance.hypot(chance.new_tensor(higher - lower) / 2)
    return [grid, chance, influence @ fine, allowance]


def _widened(backups: Backups, low: float, high: float) -> tuple[float, float]:
    """A range that also holds the sums of several rare steps."""
    order = torch.arange(1, _COARSE_FREQUENCIES + 1, device="cpu").to(backups.asked)
    share = torch.linspace(0, 1, 6 * _COARSE_FREQUENCIES + 1, device="cpu").to(order)
    # A Gaussian blur leaves no ripples that could pass for a tail.
    inverse = (_waves(order, share) * (-9 * (order / len(order)) ** 2).exp()[:, None, None]).flatten(0, 1)
    for _ in range(_LOOKS):
        width = _width(low, high)
        function, _ = _characteristic(backups, 2 * math.pi / (3 * width) * order, low - width)
        chance, grid = share + function @ inverse, low - width + 3 * width * share
        first, last = float(grid[chance.abs() > _BEYOND][0]), float(grid[(1 - chance).abs() > _BEYOND][-1])
        is_held = low - first < width / 2 and last - high < width / 2
        low, high = min(low, first), max(high, last)
        if is_held:
            break
    return low, high


def _width(low: float, high: float) -> float:
    return max(high - low, 1e-9 * max(abs(low), abs(high)), 1e-30)


def _waves(order: Tensor, share: Tensor) -> Tensor:
    """``[U, 2, B]``, what each part of the characteristic function adds to the chance up to a share of the period."""
    angle = 2 * math.pi * order[:, None] * share
    return torch.stack([angle.sin(), 1 - angle.cos()], 1) / (math.pi * order[:, None, None])


def _characteristic(backups: Backups, frequency: Tensor, origin: float) -> tuple[Tensor, Tensor]:
    """The ``[2 U]`` real and imaginary parts for the return less ``origin``, and their ``[C, 2 U]`` influence."""

    def turn(values: Tensor) -> Tensor:
        angle = (values * frequency[0]).float()[:, None] * (frequency / frequency[0]).float()
        return torch.complex(angle.cos(), angle.sin())

    def phase(time: int) -> Tensor:
        return turn(backups.gamma**time * backups.difference(time))

    # Coefficients are those of the function less 1, which is 0 after a terminal step.
    start, asked = turn(backups.start_values - origin), backups.asked.float()
    thetas = [start.new_zeros(asked.shape[1], len(frequency))]
    for time in reversed(range(backups.count)):
        outcome = _times(backups.after, thetas[0]).add_(1).mul_(phase(time)).sub_(1)
        thetas.insert(0, _times(backups.smoother, outcome))
    reaching, terms = _times(asked.T, start) / len(asked), torch.zeros_like(outcome)
    for time in range(backups.count):
        weight = _times(backups.smoother.T, reaching)
        turned = phase(time).mul_(weight)
        terms.addcmul_(turned, _times(backups.after, thetas[time + 1]).add_(1))
        terms.addcmul_(weight, _times(backups.before, thetas[time]).add_(1), value=-1)
        reaching = _times(backups.after.T, turned)
    at_asked = _parts(start * (1 + _times(asked, thetas[0])))
    return at_asked.double().mean(0), backups.influence(_parts(terms), at_asked)


def _likely_range(backups: Backups) -> tuple[float, float, float]:
    """Its ends, and the standard deviation of a return given its start."""
    weight, values = backups.steps.weight, backups.start_values
    differences = torch.stack([backups.difference(time)[weight > 0] for time in (0, backups.count // 2)])
    variance = (differences.square() @ weight[weight > 0]).max() / weight.sum()
    discounts = backups.gamma ** torch.arange(backups.count, device="cpu").to(weight)
    spread = (variance * (backups.mass.abs() @ discounts)).sqrt()
    down, up = ((side * differences).max().add(2 * spread).maximum(_REACH * spread) for side in (-1, 1))
    return float(values.min() - down), float(values.max() + up), float(spread)


def _times(real: Tensor, complex_: Tensor) -> Tensor:
    return torch.view_as_complex((real @ _parts(complex_)).unflatten(1, (-1, 2)))


def _parts(complex_: Tensor) -> Tensor:
    return torch.view_as_real(complex_).flatten(1)
