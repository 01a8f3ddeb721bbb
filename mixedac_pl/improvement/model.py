"""Action values from steps that a learned model of the process has simulated."""

from dataclasses import replace

import numpy as np
import torch

from mixedac_pl.auto import constants
from mixedac_pl.datamodules.batches import Tuples
from mixedac_pl.improvement.network import learn_networks
from mixedac_pl.improvement.policy import NetworkScores
from mixedac_pl.improvement.steps import FOLDS, Steps
from mixedac_pl.logs import Episodes
from mixedac_pl.modules.dynamics import DynamicsModule
from mixedac_pl.modules.training.runner import StageRunner

_SIMULATED, _MOST_CELLS = 60_000, 2**25


def learn_in_model(steps: Steps, seed: int) -> NetworkScores | None:
    """Try allowed actions at logged states in a ``DynamicsModule``, and run fitted Q iteration on what it gives.

    Its rewards have no noise and its steps are plenty, so the action values need next to no penalty.
    """
    count, width = steps.state.shape
    if not steps.discount.any() or count < max(constants.NETWORK_STEPS, width**2 * constants.STEPS_EACH):
        return None
    dynamics, random = _trained(steps, seed), np.random.default_rng(seed)
    size = min(_SIMULATED, _MOST_CELLS // (labels := steps.allowed.shape[1])) // FOLDS * FOLDS
    rows = random.choice(count, size, p=steps.sampling / steps.sampling.sum())
    action = (steps.support(steps.codes)[rows] * random.random((size, labels))).argmax(1)
    # Each of the model's networks simulates an equal part.
    state, taken = (torch.from_numpy(part).unflatten(0, (FOLDS, -1)) for part in (steps.state[rows], action))
    forecast = dynamics(state, taken)
    noise = torch.from_numpy(random.normal(size=(*taken.shape, dynamics.noises)))
    following = dynamics.following(state, forecast, noise).flatten(0, 1)
    simulated = replace(
        steps,
        codes=steps.codes[rows],
        state=steps.state[rows],
        action=action,
        reward=forecast.rewards.flatten().numpy(),
        sampling=np.ones(size),
        weight=np.ones(size),
        following=following.numpy(),
        discount=steps.discount.max() * (1 - forecast.ending.flatten().numpy()),
        fold=np.arange(size) % FOLDS,
        allowed=steps.support(steps.encoder.compress(following)),
    )
    return learn_networks(simulated, seed, penalties=(1.0,))


def _trained(steps: Steps, seed: int) -> DynamicsModule:
    dynamics, runner, labels = DynamicsModule(copies=FOLDS, seed=seed), StageRunner(), steps.encoder.action_labels

    def of_fold(fold: int) -> tuple[Tuples, int]:
        rows = np.flatnonzero((steps.fold == fold) & (steps.weight > 0))
        fields = steps.state, steps.action, steps.reward, steps.following, steps.discount == 0, steps.weight
        state, action, reward, following, ends, weight = (torch.from_numpy(field[rows]) for field in fields)
        one = torch.ones_like(action)
        log = Episodes(
            state, action, reward, one, following, ends, torch.from_numpy(rows), 0 * one, labels, weight=weight
        )
        return Tuples(log, 0 * reward, one.bool()), fold

    dynamics.take(map(of_fold, range(FOLDS)), runner.ranks, labels, steps.encoder.slices)
    runner.train("dynamics", dynamics, dynamics.batches())
    return dynamics
