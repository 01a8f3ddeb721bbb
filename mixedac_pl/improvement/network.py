"""Action values from small networks, by fitted Q iteration."""

from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from mixedac_pl.improvement.policy import FARTHEST, NetworkScores
from mixedac_pl.improvement.steps import Steps
from mixedac_pl.modules.networks import uniform

_BATCH, _ROUNDS, _RATE = 256, 80, 1e-2
# Each strength of penalty has this many members, and each of those leaves out another fold.
_PENALTIES, _MEMBERS = (4.0, 16.0, 64.0), 2
# The size of each slow wave over numbered actions, and beside them that of one action's own part.
_WAVES, _OWN = (1.5, 1.0, 0.6, 0.4), 0.4


def learn_networks(
    steps: Steps, seed: int, hidden: tuple[int, ...] = (48, 48), penalties: tuple[float, ...] = _PENALTIES
) -> NetworkScores:
    """Train networks under several penalties side by side, and weight them by their error on held-out episodes.

    All aim at the values that their weighted mean gives, so that the one that overfits misleads no other.
    """
    generator, spread = torch.Generator().manual_seed(seed), steps.state.std(0)
    center, scale = steps.state.mean(0), 1 / np.where(np.ptp(steps.state, axis=0) > 0, spread, np.inf)
    state, following = (
        _floats((one - center) * scale).clamp(-FARTHEST, FARTHEST) for one in (steps.state, steps.following)
    )
    discount, weight, action = _floats(steps.discount), _floats(steps.weight), torch.from_numpy(steps.action)
    # Values spread further than rewards do. The networks give them in this unit, around the level of the targets.
    unit = (steps.reward.std() or 1.0) / np.sqrt(1 - steps.discount.mean())
    reward, barred, basis = _floats(steps.reward / unit), ~torch.from_numpy(steps.allowed), _basis(steps)

    penalty = torch.tensor(penalties, dtype=torch.float32, device="cpu").repeat_interleave(_MEMBERS) / len(state)
    is_held = torch.from_numpy(steps.fold) == torch.arange(_MEMBERS, device="cpu").repeat(len(penalties))[:, None]
    sizes = state.shape[1], *hidden, basis.shape[1]
    layers = [uniform((len(penalty), 1 + a, b), generator) for a, b in pairwise(sizes)]
    for layer in layers:
        layer[:, 0] *= 0.5 * (layer is not layers[-1])
        layer[:, 1:] *= (0.15 if layer is layers[-1] else 1.5) / (layer.shape[1] - 1) ** 0.5
    optimizer = torch.optim.Adam([layer.requires_grad_() for layer in layers], fused=True)

    share, score, level, variance = torch.ones_like(penalty) / len(penalty), penalty.new_zeros(len(penalties)), 0.0, 1.0
    rounds, updates = _ROUNDS if discount.any() else _ROUNDS // 2, int(np.clip(len(state) // 350, 4, 24))
    for done in np.arange(rounds) / rounds:
        rows = torch.randint(len(state), (updates * _BATCH,), generator=generator, device="cpu")
        target = reward[rows]
        if discount.any():
            with torch.no_grad():
                values = torch.einsum("m,mnk,ak->na", share, _outputs(layers, following[rows]), basis)
            target = target + discount[rows] * (level + values.masked_fill(barred[rows], -torch.inf).amax(1))
        level = float(target.mean()) if done < 0.6 else level
        optimizer.param_groups[0]["lr"], errors = _RATE * min(1, 2 * (1 - done)), []
        for batch, aim in zip(rows.split(_BATCH), (target - level).split(_BATCH), strict=True):
            error = ((_outputs(layers, state[batch]) * basis[action[batch]]).sum(-1) - aim).square() * weight[batch]
            optimizer.zero_grad()
            ((error * ~is_held[:, batch]).mean(1) + variance * penalty * _size(layers)).sum().backward()
            optimizer.step()
            errors.append(error.detach())
        held = is_held[:, rows].view(len(penalties), -1)
        loss = (torch.cat(errors, 1).view_as(held) * held).sum(1) / held.sum(1).clamp(min=1) + 1e-12
        variance = float(loss.min())
        score.lerp_(loss / variance, 0.1)
        share = (-score * min(len(state) / 10, 500)).softmax(0).repeat_interleave(_MEMBERS) / _MEMBERS

    *inner, last = (layer.detach() for layer in layers)
    last = unit * share[:, None, None] * last[..., :-1] @ basis[:, :-1].T
    return NetworkScores(center, scale, [layer[share > 0.002].numpy() for layer in (*inner, last)])


def learn_lines(steps: Steps, seed: int) -> NetworkScores | None:
    """A linear model for each action, where only a decision's own reward counts. It needs the fewest rewards."""
    return None if steps.discount.any() else learn_networks(steps, seed, hidden=())


def _floats(array: np.ndarray) -> Tensor:
    return torch.from_numpy(array).float()


def _basis(steps: Steps) -> Tensor:
    """What each output adds to each action's value, ``[A, K]``. The last is the state's own value, common to all.

    Among many numbered actions, slow waves let neighbors share what is learned.
    """
    basis = np.eye(steps.allowed.shape[1])
    if steps.levels is not None and len(basis) > len(_WAVES):
        place = steps.levels.argsort().argsort() / (len(basis) - 1)
        basis = np.hstack([_OWN * basis, np.cos(np.pi * np.outer(place, 1 + np.arange(len(_WAVES)))) * _WAVES])
    return _floats(np.column_stack([basis - basis[steps.action].mean(0), np.ones(len(basis))]))


def _outputs(layers: list[Tensor], state: Tensor) -> Tensor:
    units = state.expand(len(layers[0]), -1, -1)
    for depth, layer in enumerate(layers):
        bias, weights = layer.split([1, layer.shape[1] - 1], 1)
        units = torch.baddbmm(bias, torch.nn.functional.silu(units) if depth else units, weights)
    return units


def _size(layers: list[Tensor]) -> Tensor:
    """Each member's penalty: a group lasso on the inputs, which switches idle columns off, and a ridge on the rest."""
    squares = [layer.square() for layer in layers]
    lasso = (squares[0][:, 1:].sum(2) + 1e-6).sqrt().sum(1)
    return 4 * lasso + sum(one[:, 1:].sum((1, 2)) for one in squares[1:-1]) + squares[-1].sum((1, 2))
