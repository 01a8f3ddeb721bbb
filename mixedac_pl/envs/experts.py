"""What a MetaWorld policy aims at, before noise and the squash."""

import warnings
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mixedac_pl.envs.sawyer import ACTION_SIZE, STATE_SIZE
from mixedac_pl.errors import InputError

# Neither the reward nor the expert of these tasks reads a quaternion, which for the door costs as much as the physics.
_BLIND_TO_ORIENTATION = frozenset({"door-open-v3", "drawer-open-v3", "button-press-v3", "faucet-open-v3"})

# The experts warn of actions beyond [-1, 1], which are clipped here.
quiet_experts = partial(warnings.catch_warnings, action="ignore", category=UserWarning)


@dataclass(frozen=True, kw_only=True)
class ActionMean(ABC):
    """A map from observations to [-1, 1], times ``gain``."""

    gain: float = 1.0

    @property
    def needs_orientation(self) -> bool:
        """Whether a rollout's rewards may depend on the quaternions in its observations."""
        return True

    @abstractmethod
    def at(self, observation: np.ndarray) -> np.ndarray:
        """The mean for one observation."""

    def __call__(self, state: Tensor) -> Tensor:
        """The means for ``[n, 39]`` states."""
        if state.ndim != 2 or state.shape[1] != STATE_SIZE:
            raise InputError(f"The states have shape {tuple(state.shape)}. Give rows of {STATE_SIZE} numbers.")
        with quiet_experts():
            means = [_remembered(self, row.tobytes()) for row in state.detach().cpu().double().numpy()]
        return torch.from_numpy(np.reshape(means, (len(state), ACTION_SIZE))).to(state)


@dataclass(frozen=True, kw_only=True)
class Expert(ActionMean):
    """MetaWorld's scripted solution of a task."""

    task: str

    @property
    def needs_orientation(self) -> bool:
        return self.task not in _BLIND_TO_ORIENTATION

    def at(self, observation: np.ndarray) -> np.ndarray:
        # Some scripts write into the observation that they are given.
        action = _script(self.task).get_action(observation.copy()).astype(np.float64)
        return self.gain * np.minimum(np.maximum(action, -1.0), 1.0)


@dataclass(frozen=True, kw_only=True)
class RandomMap(ActionMean):
    """``tanh`` of a fixed random linear map."""

    seed: int

    @cached_property
    def _weights(self) -> np.ndarray:
        return np.random.default_rng(self.seed).standard_normal((ACTION_SIZE, STATE_SIZE)) / np.sqrt(STATE_SIZE)

    def at(self, observation: np.ndarray) -> np.ndarray:
        return self.gain * np.tanh(self._weights @ observation)


@cache
def _script(task: str) -> Any:
    from metaworld.policies import ENV_POLICY_MAP

    script: Any = ENV_POLICY_MAP[task]
    return script()


# A script takes one state at a time, and estimators ask about the same logged states again and again.
@lru_cache(maxsize=2**15)
def _remembered(mean: ActionMean, observation: bytes) -> np.ndarray:
    return mean.at(np.frombuffer(observation))
