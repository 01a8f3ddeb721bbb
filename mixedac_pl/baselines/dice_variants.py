"""DualDICE (Nachum et al., 2019), GenDICE (Zhang et al., 2020) and BestDICE (Yang et al., 2020)."""

from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from mixedac_pl.baselines.dice import DICE, Terms
from mixedac_pl.baselines.networks import ActionNetwork
from mixedac_pl.baselines.transitions import Transitions


@dataclass(frozen=True)
class DualDICE(DICE):
    """DualDICE, with steps weighted by ``gamma^t`` and the ratio averaged over its last four readings.

    Args:
        updates: Steps of Adam.
        batch_size: Rows in each update.
        action_samples: Draws from a continuous target for each state and update.
        hidden: The width of the one tanh layer.
        standardize: Rescale states and actions for the networks.
        primal_lr: The learning rate of ``u``.
        dual_lr: The learning rate of the ratio.
    """

    updates: int = 10_000
    batch_size: int = 512
    action_samples: int = 8
    primal_lr: float = 1e-4
    dual_lr: float = 1e-3
    name: ClassVar[str] = "dual_dice"
    averaged: ClassVar[int] = 4

    def _weight(self, steps: Transitions, gamma: float) -> Tensor:
        # The floor keeps a minibatch of late steps from having no weight at all in float32.
        return (gamma ** (steps.time - steps.time.min()).double()).clamp(min=1e-30)

    def _networks(self, state_size: int, action_size: int) -> list[ActionNetwork]:
        return [ActionNetwork(state_size, action_size, [self.hidden], tanh=True) for _ in range(2)]

    def _optimizer(self, primal: dict[str, Any], dual: dict[str, Any]) -> torch.optim.Optimizer:
        return torch.optim.Adam([primal | {"lr": self.primal_lr}, dual | {"lr": self.dual_lr}], fused=True)

    def _lagrangian(self, terms: Terms, multiplier: Tensor) -> Tensor:
        """With ``f(x) = |x|^1.5 / 1.5``, whose conjugate is ``|zeta|^3 / 3``."""
        return terms.share @ (-terms.flow * terms.zeta - terms.zeta.abs() ** 3 / 3) - terms.start


@dataclass(frozen=True)
class _NeuralDICE(DICE):
    """The regularized Lagrangian of Yang et al., with a squared ratio and a multiplier that holds its mean at 1.

    Args:
        updates: Steps of Adam.
        batch_size: Rows in each update.
        action_samples: Draws from a continuous target for each state and update.
        hidden: The width of the two ReLU layers.
        standardize: Rescale states, actions and rewards for the networks.
        lr: The learning rate of all variables.
    """

    updates: int = 100_000
    batch_size: int = 2048
    action_samples: int = 1
    lr: float = 1e-4
    _gradient_limit: ClassVar[float | None] = 1.0

    def regularizer(self, zeta: Tensor, value: Tensor, reward: Tensor) -> Tensor:
        """The terms by which the two methods differ, at each step."""
        raise NotImplementedError

    def _networks(self, state_size: int, action_size: int) -> list[ActionNetwork]:
        primal, dual = (ActionNetwork(state_size, action_size, [self.hidden] * 2) for _ in range(2))
        for layer in (*primal.layers, *dual.layers):
            nn.init.xavier_uniform_(layer.weight)
            nn.init.zeros_(layer.bias)
        return [primal, dual]

    def _optimizer(self, primal: dict[str, Any], dual: dict[str, Any]) -> torch.optim.Optimizer:
        return torch.optim.Adam([primal, dual], self.lr, eps=1e-7, fused=True)

    def _ratio(self, output: Tensor) -> Tensor:
        return output.square()

    def _lagrangian(self, terms: Terms, multiplier: Tensor) -> Tensor:
        inner = terms.zeta * (terms.flow - multiplier) + self.regularizer(terms.zeta, terms.value, terms.reward)
        return terms.start + multiplier + terms.share @ inner


@dataclass(frozen=True)
class GenDICE(_NeuralDICE):
    """GenDICE: the primal function is regularized, and the Lagrangian has no reward."""

    name: ClassVar[str] = "gen_dice"

    def regularizer(self, zeta: Tensor, value: Tensor, reward: Tensor) -> Tensor:
        return value.square() / 2


@dataclass(frozen=True)
class BestDICE(_NeuralDICE):
    """BestDICE: the ratio is regularized, and the Lagrangian has the reward."""

    name: ClassVar[str] = "best_dice"

    def regularizer(self, zeta: Tensor, value: Tensor, reward: Tensor) -> Tensor:
        return zeta * reward - zeta.square() / 2
