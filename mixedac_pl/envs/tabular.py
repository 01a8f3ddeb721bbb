"""A slippery maze: one reward, far away, and exact values."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from gymnasium import spaces
from numpy.random import Generator

from mixedac_pl.envs.problem import Reference, TrueValue
from mixedac_pl.envs.vector import Transition, VectorProblem
from mixedac_pl.policies.known import TabularPolicy
from mixedac_pl.policies.protocol import Policy

# G is the goal and O a pit. The arrows are a safe way to the goal, which every policy follows more or less often.
_MAP = (
    ">>>>>v",
    "^^^>>v",
    "^^O>>v",
    "vv>>>v",
    ">>>>>v",
    "^^^O>G",
)
_MOVES = {"^": (-1, 0), ">": (0, 1), "v": (1, 0), "<": (0, -1)}
_SLIP = 0.1

_SIDE = len(_MAP)
_CELLS = np.array(list("".join(_MAP)))
_ENDS = np.isin(_CELLS, ["G", "O"])
_PRIZE = (_CELLS == "G").astype(float)
_STARTS = np.flatnonzero(np.arange(len(_CELLS)) % _SIDE < 2)
_ONE_HOT = np.eye(len(_CELLS))


def _neighbors() -> np.ndarray:
    """Where each move leads from each cell, ``[cells, moves]``. A move into the wall goes nowhere."""
    place = np.stack(np.divmod(np.arange(len(_CELLS)), _SIDE), -1)
    return (place[:, None] + np.array(list(_MOVES.values()))).clip(0, _SIDE - 1) @ np.array([_SIDE, 1])


_NEIGHBORS = _neighbors()


def _follower(share: float) -> TabularPolicy:
    """Follows the arrow on this share of steps, and otherwise moves at random."""
    arrow = _CELLS[:, None] == np.array(list(_MOVES))
    table = np.where(_ENDS[:, None], 1 / len(_MOVES), share * arrow + (1 - share) / len(_MOVES))
    return TabularPolicy(tuple(map(tuple, table.tolist())))


@dataclass(frozen=True, kw_only=True)
class Tabular(VectorProblem):
    """A 6 by 6 grid with one-hot states. Reaching the goal pays 1; the goal and two pits end the episode."""

    state_size: ClassVar[int] = len(_CELLS)
    action_space: ClassVar[spaces.Space] = spaces.Discrete(len(_MOVES))

    gamma: float = 0.99
    horizon: int = 500
    episodes: int = 250

    @property
    def target(self) -> Policy:
        return _follower(0.6)

    @property
    def behavior(self) -> Policy:
        return _follower(0.2)

    def start(self, count: int, rng: Generator) -> np.ndarray:
        return _ONE_HOT[rng.choice(_STARTS, count)]

    def step(self, world: np.ndarray, action: np.ndarray, rng: Generator) -> Transition:
        move = np.where(rng.random(len(world)) < _SLIP, rng.integers(len(_MOVES), size=len(world)), action)
        cell = _NEIGHBORS[world.argmax(1), move]
        return Transition(_ONE_HOT[cell], _PRIZE[cell], _ENDS[cell])

    def reference(self, truncated: bool = False) -> Reference:
        states = self._reference_worlds()
        values = torch.from_numpy(states @ self._cell_values(self.target, truncated))
        return Reference(self._state(states), values, torch.zeros_like(values))

    def _value(self, policy: Policy) -> TrueValue:
        return TrueValue(float(self._cell_values(policy, truncated=False)[_STARTS].mean()), 0.0)

    def _graded(self) -> dict[str, Policy]:
        return {f"follow_{tenths / 10:g}": _follower(tenths / 10) for tenths in range(8)}

    def _cell_values(self, policy: Policy, truncated: bool) -> np.ndarray:
        assert isinstance(policy, TabularPolicy)
        move = (1 - _SLIP) * np.array(policy.table) + _SLIP / len(_MOVES)
        transition = np.einsum("sm,smt->st", move, _ONE_HOT[_NEIGHBORS]) * ~_ENDS[:, None]
        return self._discounted_sum(transition, transition @ _PRIZE, truncated)
