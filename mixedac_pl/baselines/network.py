"""The plain network: fitted Q evaluation as one would write it in an afternoon, with no tuning and no interval."""

import copy
from dataclasses import asdict, dataclass

import torch
from torch import Tensor, nn

from mixedac_pl.baselines.needs import bare_prediction, checked, require_positive, require_steps
from mixedac_pl.baselines.networks import ActionNetwork, FittedQ, Units, seeded_training
from mixedac_pl.baselines.transitions import Choices, Transitions, queried_choices, transitions_of
from mixedac_pl.estimates import Diagnostics, Estimate, Task
from mixedac_pl.logs.episodes import Episodes

# A continuous target's draws at each next state, whose errors average out over the log, and at each queried state.
_NEXT_DRAWS = 4
_QUERY_DRAWS = 64


@dataclass(frozen=True)
class PlainNetwork:
    """Two SiLU layers on the standardized state and action, regressed on the Bellman targets of a slow copy.

    Where all episodes end after the same number of steps, the network also sees the step number, and a queried state
    counts as a start.

    Args:
        hidden: The width of both layers.
        updates: How many steps AdamW takes.
        batch_size: Rows in each.
        lr: The learning rate, which falls to 0 over the second half.
        weight_decay: AdamW's decay.
        follow: The share of the way that the slow copy moves in each step.
    """

    hidden: int = 64
    updates: int = 6000
    batch_size: int = 256
    lr: float = 3e-3
    weight_decay: float = 0.03
    follow: float = 0.1

    def __post_init__(self) -> None:
        require_positive(self, "hidden", "updates", "batch_size", "lr", "follow")

    def estimate(self, task: Task) -> Estimate:
        """Fit Q, and average it over the target's actions at the task's states."""
        require_steps(task, "network")
        timed = _ends_on_time(task.episodes)
        with seeded_training(task.seed):
            steps = transitions_of(task, _NEXT_DRAWS, "network")
            queried = queried_choices(task, _QUERY_DRAWS, "network")
            steps = steps._replace(following=_possible(steps.following)).take(steps.known)
            if timed:
                following = _with_time(steps.following, steps.time + 1)
                steps = steps._replace(state=torch.column_stack([steps.state, steps.time]), following=following)
                queried = _with_time(queried, torch.zeros(len(queried.state), device="cpu"))
            units = Units().fit(steps, discrete=task.episodes.discrete)
            network = self._fit(units.transitions(steps), task.gamma)
        values = FittedQ(network, units, task.episodes.discrete, _QUERY_DRAWS).values(queried)
        diagnostics = Diagnostics(chosen=asdict(self) | {"sees_time": timed})
        return checked(
            Estimate(float(values.mean()), prediction=bare_prediction(values), diagnostics=diagnostics), task
        )

    def _fit(self, steps: Transitions, gamma: float) -> ActionNetwork:
        network = _SiLUNetwork(steps.state.shape[1], steps.action.shape[1], [self.hidden] * 2)
        slow = copy.deepcopy(network).requires_grad_(False)
        pairs = list(zip(slow.parameters(), network.parameters(), strict=True))
        optimizer = torch.optim.AdamW(network.parameters(), self.lr, weight_decay=self.weight_decay, fused=True)
        for update in range(self.updates):
            drawn = steps.take(torch.randint(len(steps.reward), (self.batch_size,), device="cpu"))
            target = drawn.reward + gamma * slow.expectation(drawn.following) if gamma else drawn.reward
            optimizer.param_groups[0]["lr"] = self.lr * min(1, 2 * (1 - update / self.updates))
            optimizer.zero_grad()
            nn.functional.mse_loss(network(drawn.state, drawn.action), target).backward()
            optimizer.step()
            with torch.no_grad():
                for behind, ahead in pairs:
                    behind.lerp_(ahead, self.follow)
        return network


class _SiLUNetwork(ActionNetwork):
    def _activate(self, units: Tensor) -> Tensor:
        return nn.functional.silu(units)


def _possible(choices: Choices) -> Choices:
    """Leave out actions of chance 0, so that a rule among many actions costs one evaluation."""
    weight, index = choices.weight.topk(max(int((choices.weight > 0).sum(1).max()), 1))
    return Choices(choices.state, choices.action.take_along_dim(index[..., None], 1), weight)


def _with_time(choices: Choices, time: Tensor) -> Choices:
    return choices._replace(state=torch.column_stack([choices.state, time]))


def _ends_on_time(episodes: Episodes) -> bool:
    return bool(episodes.terminal.all()) and len((episodes.first_step + episodes.length).unique()) == 1
