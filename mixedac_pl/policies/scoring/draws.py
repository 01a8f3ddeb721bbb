"""A few actions that stand for a continuous target at each state, the same however a log is cut up."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch import distributions as dist
from torch.distributions import Distribution, Independent, MultivariateNormal, Normal, TransformedDistribution

from mixedac_pl.logs.assembly.fingerprint import avalanche
from mixedac_pl.logs.episodes import Episodes
from mixedac_pl.policies.distributions import ActionVectors, ClippedNormal, PointMass, SquashedNormal
from mixedac_pl.policies.known import SquashedGaussian
from mixedac_pl.policies.protocol import Policy
from mixedac_pl.seeding import seeded

DRAWS = 4
_MOST_ROWS = 8192
_CELLS = 2**21


def rows_at_once(width: int) -> int:
    """How many rows of ``width`` numbers to hand to a policy in one call."""
    return min(max(_CELLS // max(width, 1), 16), _MOST_ROWS)


def with_target_draws(episodes: Episodes, policy: Policy) -> Episodes:
    """Fill in ``target_draws`` and ``last_target_draws`` from a policy over continuous actions."""
    width, going = episodes.action.shape[1], ~episodes.terminal
    at_steps, at_ends = places_of(episodes)
    # After a terminal step the state is a filler, which the policy may not accept.
    asked = (episodes.state, at_steps), (episodes.last_state[going], at_ends[going])
    found = [draw_actions(policy, state, width, salt=salt) for state, salt in asked]
    count = max(part.shape[1] for part in found)
    draws, ends = (part.expand(-1, count, -1) for part in found)
    last = draws.new_zeros(len(episodes), count, width)
    last[going] = ends
    return replace(episodes, target_draws=draws, last_target_draws=last)


def places_of(episodes: Episodes) -> tuple[Tensor, Tensor]:
    """The group and step number of each step and of each last state, to salt their draws.

    A state that recurs must get new draws at each visit. With the same four, their error would never average out.
    """
    place = torch.stack([episodes.group, episodes.first_step], -1)
    at_steps, at_ends = place[episodes.episode], place.clone()
    at_steps[:, 1] += episodes.position
    at_ends[:, 1] += episodes.length
    return at_steps, at_ends


@torch.no_grad()
def draw_actions(policy: Policy, state: Tensor, width: int, count: int = DRAWS, salt: Tensor | None = None) -> Tensor:
    """``[n, count, width]`` equally likely actions at ``[n, d]`` states; one each for a deterministic policy.

    Where the distribution is a function of normal noise, a row's draws depend only on that row of ``state`` and of
    ``salt``, and come in opposite pairs that are spread evenly over the quantiles. ``count`` must be even. Other
    distributions are sampled with a seed that the rows give. The global random state is left alone.
    """
    if not len(state):
        return state.new_zeros(0, 1 if getattr(policy, "deterministic", False) else count, width)
    parts, size = [], rows_at_once(state.shape[1] + count * width)
    for start in range(0, len(state), size):
        rows = state[start : start + size]
        salted = rows if salt is None else torch.cat([rows, salt[start : start + size].to(rows)], -1)
        bits = (salted.cpu().double() + 0.0).contiguous().numpy().view(np.uint64)  # Adding 0 turns -0 into 0.
        keys = avalanche(bits ^ avalanche(np.arange(1, bits.shape[1] + 1, dtype=np.uint64))).sum(-1, dtype=np.uint64)
        parts.append(_draws(policy(rows), keys, count, width).transpose(0, 1).to(state))
    return torch.cat(parts)


def _draws(distribution: Distribution, keys: np.ndarray, count: int, width: int) -> Tensor:
    if isinstance(distribution, PointMass):
        return distribution.sample().reshape(1, len(keys), width)
    noise = _noise(keys, count, width)
    base = distribution.base_dist if isinstance(distribution, ActionVectors) else distribution
    scalar = width == 1 and not base.event_shape and len(base.batch_shape) < 2
    if (draws := _from_noise(base, noise[..., 0] if scalar else noise)) is None:
        with seeded(int(keys.sum() >> np.uint64(1))):
            draws = distribution.sample((count,))
    return draws.reshape(noise.shape)


def _from_noise(distribution: Distribution, noise: Tensor) -> Tensor | None:
    """The draws that standard normal noise stands for, or None for a family that is not known to allow it."""
    # Exact types, because a user's subclass may truncate or squash in its own ``sample``.
    kind, known = type(distribution), vars(distribution)
    if kind in (Normal, SquashedGaussian):
        draws = known["loc"] + known["scale"] * noise.to(known["loc"].device)
        return draws if kind is Normal else draws.tanh()
    if kind is MultivariateNormal:
        factor = distribution.scale_tril.double()  # type: ignore[attr-defined]
        return known["loc"] + (factor @ noise.to(factor)[..., None])[..., 0]
    if kind in (dist.Uniform, dist.Laplace, dist.Cauchy, dist.Exponential):
        return distribution.icdf(torch.special.ndtr(noise).to(distribution.mean.device))
    transformed = isinstance(distribution, TransformedDistribution) and kind.sample is TransformedDistribution.sample
    if not (transformed or kind in (Independent, ClippedNormal, SquashedNormal)):
        return None
    base = known["base_dist"]
    if transformed and base.batch_shape + base.event_shape != distribution.batch_shape + distribution.event_shape:
        return None
    if (inner := _from_noise(base, noise)) is None:
        return None
    if isinstance(distribution, ClippedNormal | SquashedNormal):
        return distribution.confine(inner)
    for transform in known.get("transforms", ()):
        inner = transform(inner)
    return inner


def _noise(keys: np.ndarray, count: int, width: int) -> Tensor:
    """``[count, n, width]`` standard normals: in each part, one from each of ``count`` equal slices of the bell."""
    pairs = count // 2
    salts = avalanche(np.arange(1, width * pairs + 1, dtype=np.uint64)).reshape(width, pairs)
    bits = avalanche(keys[:, None, None] + salts)
    # Each part takes the slices in an order and with signs of its own, so the parts of a draw are independent.
    slices = avalanche(bits).argsort(-1)
    within = ((bits >> np.uint64(12)) + 0.5) / 2**52
    half = torch.special.ndtri(torch.from_numpy((slices + within) / count))
    half = torch.where(torch.from_numpy(bits & np.uint64(1) == 1), half, -half).permute(2, 0, 1)
    return torch.cat([half, -half])
