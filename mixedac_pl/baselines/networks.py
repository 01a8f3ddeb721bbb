"""The small networks of FQE, the plain network and DICE."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import pairwise
from typing import cast

import torch
from torch import Tensor, nn

from mixedac_pl.baselines.needs import bare_prediction
from mixedac_pl.baselines.transitions import Choices, Transitions, choices_at
from mixedac_pl.errors import InputError
from mixedac_pl.estimates import Prediction
from mixedac_pl.modules.portable import Portable
from mixedac_pl.policies.protocol import Policy
from mixedac_pl.seeding import seeded

# Rows of hidden units that are worked on at a time, so that they stay in the processor's cache.
_BLOCK = 2048


class Units(Portable, nn.Module):
    """Brings a log's float64 numbers to the float32 in which networks see them. Until ``fit``, it rescales nothing."""

    state_mean: Tensor
    state_scale: Tensor
    action_mean: Tensor
    action_scale: Tensor
    reward_scale: Tensor

    def __init__(self) -> None:
        super().__init__()
        for name in ("state_mean", "action_mean"):
            self.register_buffer(name, torch.zeros((), dtype=torch.float64, device="cpu"))
        for name in ("state_scale", "action_scale", "reward_scale"):
            self.register_buffer(name, torch.ones((), dtype=torch.float64, device="cpu"))

    def fit(self, steps: Transitions, *, discrete: bool) -> "Units":
        """Standardize states and continuous actions, and give rewards a mean square of 1."""
        self.state_mean, self.state_scale = _moments(steps.state)
        if not discrete:
            self.action_mean, self.action_scale = _moments(steps.action)
        size = steps.reward.square().mean().sqrt()
        self.reward_scale = torch.where(size > 0, size, 1)
        return self

    def choices(self, choices: Choices) -> Choices:
        """Convert the target's actions."""
        action = self._action(choices.distinct_actions).expand_as(choices.action)
        return Choices(self._state(choices.state), action, choices.weight.float())

    def transitions(self, steps: Transitions) -> Transitions:
        """Convert steps."""
        reward = (steps.reward / self.reward_scale).float()
        return Transitions(
            self._state(steps.state), self._action(steps.action), reward, steps.time, self.choices(steps.following)
        )

    def _state(self, state: Tensor) -> Tensor:
        return ((state - self.state_mean) / self.state_scale).float()

    def _action(self, action: Tensor) -> Tensor:
        return ((action - self.action_mean) / self.action_scale).float().contiguous()


class ActionNetwork(Portable, nn.Module):
    """A perceptron from a state and an action to one number.

    Args:
        state_size: ``d``.
        action_size: ``k``.
        hidden: The width of each hidden layer.
        tanh: Use tanh units in place of ReLU.
    """

    def __init__(self, state_size: int, action_size: int, hidden: Sequence[int], tanh: bool = False) -> None:
        super().__init__()
        self.state_size, self.action_size, self.hidden, self.tanh = state_size, action_size, list(hidden), tanh
        sizes = [state_size + action_size, *hidden, 1]
        self.layers = nn.ModuleList(nn.Linear(*pair, dtype=torch.float32, device="cpu") for pair in pairwise(sizes))

    def forward(self, state: Tensor, action: Tensor) -> Tensor:
        """Value ``[n, d]`` states with ``[n, k]`` actions."""
        return self._finish(self.layers[0](torch.cat([state, action], -1)))

    def expectation(self, choices: Choices) -> Tensor:
        """The ``[n]`` mean over the target's actions."""
        # The state's part of the first layer is the same for all of its actions.
        first = cast(nn.Linear, self.layers[0])
        of_state, of_action = first.weight.split([self.state_size, self.action_size], 1)
        shared = nn.functional.linear(choices.state, of_state, first.bias).unsqueeze(1)
        return (self._finish(choices.distinct_actions @ of_action.T + shared) * choices.weight).sum(-1)

    @torch.no_grad()
    def evaluate(self, choices: Choices) -> Tensor:
        """``expectation`` for any number of states, without gradients."""
        size = math.ceil(_BLOCK / choices.weight.shape[1])
        blocks = [slice(start, start + size) for start in range(0, max(len(choices.state), 1), size)]
        return torch.cat([self.expectation(choices.take(block)) for block in blocks])

    def _finish(self, units: Tensor) -> Tensor:
        for layer in list(self.layers)[1:]:
            units = layer(self._activate(units))
        return units.squeeze(-1)

    def _activate(self, units: Tensor) -> Tensor:
        return units.tanh_() if self.tanh else units.relu_()


class FittedQ(Portable, nn.Module):
    """A fitted Q function. It values a state by asking ``target`` for its actions there.

    A policy is code, so it is not saved: set ``target`` again after loading.
    """

    def __init__(self, network: ActionNetwork, units: Units, discrete: bool, samples: int) -> None:
        super().__init__()
        self.network, self.units, self.discrete, self.samples = network, units, discrete, samples
        self.target: Policy | None = None

    def __setattr__(self, name: str, value: object) -> None:
        # A policy that is a module must stay out of the state dict.
        (object.__setattr__ if name == "target" else nn.Module.__setattr__)(self, name, value)  # type: ignore[arg-type]

    def values(self, choices: Choices) -> Tensor:
        """The mean of Q over the choices, in the log's units."""
        return self.network.evaluate(self.units.choices(choices)) * self.units.reward_scale.reshape(1)

    def predict(self, state: Tensor, history: Tensor | None = None) -> Prediction:
        """Value ``[m, d]`` states."""
        if self.target is None:
            raise InputError(
                "An fqe model values a state through the target policy, which is not saved with it. Give the states "
                "as the query of evaluate, or set the model's target in Python."
            )
        with seeded(0):
            return bare_prediction(self.values(choices_at(state, self.target, self.samples, discrete=self.discrete)))


def as_taken(steps: Transitions) -> Choices:
    """The logged actions as certain choices."""
    return Choices(steps.state, steps.action.unsqueeze(1), torch.ones_like(steps.reward).unsqueeze(1))


@contextmanager
def seeded_training(seed: int) -> Iterator[None]:
    """Fix the global generator, from which layers and distributions draw, and put the caller's back afterwards."""
    with seeded(seed), torch.inference_mode(False), torch.enable_grad():
        yield


def _moments(values: Tensor) -> tuple[Tensor, Tensor]:
    mean, spread = values.mean(0), values.std(0, correction=0)
    # A constant column, whatever its size, ends up at 0.
    constant = spread <= 1e-12 * mean.abs()
    return mean, torch.where(constant, torch.inf, spread)
