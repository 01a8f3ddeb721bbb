"""Fitted Q evaluation (Le, Voloshin and Yue, 2019)."""

import copy
import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass

import torch
from lightning.fabric.utilities import move_data_to_device
from torch import Tensor, nn

from mixedac_pl.baselines.needs import bare_prediction, checked, require_positive, require_steps
from mixedac_pl.baselines.networks import ActionNetwork, FittedQ, Units, seeded_training
from mixedac_pl.baselines.transitions import Choices, Transitions, queried_choices, transitions_of
from mixedac_pl.estimates import Caution, Diagnostics, Estimate, Task
from mixedac_pl.modules.training.runner import StageRunner

_DEFAULT_ITERATIONS = (100, 1000)
# The draws of a continuous target that one iteration of a long run takes at a state.
_FEW_DRAWS = 4


@dataclass(frozen=True)
class FQE:
    """Fitted Q evaluation: regress Q on its own one-step Bellman targets, again and again.

    Args:
        hidden: The width of the ReLU layers.
        layers: How many hidden layers.
        lr: Adam's learning rate.
        weight_decay: Adam's L2 penalty.
        iterations: How often the targets are renewed. None takes 100, or up to 1000 where the horizon asks for it.
        steps: Updates in each iteration.
        batch_size: Rows in each update. None uses them all.
        action_samples: Draws from a continuous target at each state. Discrete actions are summed exactly. Where the
            horizon raises the iterations above 100, each takes four of the draws.
        standardize: Rescale states, actions and rewards for the network.
        bounded: Hold the next states' values within the largest logged reward over ``1 - gamma``.
    """

    hidden: int = 128
    layers: int = 2
    lr: float = 1e-3
    weight_decay: float = 1e-4
    iterations: int | None = None
    steps: int = 25
    batch_size: int | None = 256
    action_samples: int = 64
    standardize: bool = True
    bounded: bool = True

    def __post_init__(self) -> None:
        require_positive(self, "hidden", "layers", "lr", "iterations", "steps", "batch_size", "action_samples")

    def estimate(self, task: Task) -> Estimate:
        """Fit Q, and average it over the target's actions at the task's states."""
        return checked(self.path(task, [self.iterations_for(task)])[0], task)

    def path(self, task: Task, iterations: Sequence[int]) -> list[Estimate]:
        """The estimate after each of these numbers of iterations, from one run."""
        require_steps(task, "fqe")
        with seeded_training(task.seed):
            steps = transitions_of(task, self.action_samples, "fqe")
            queried = queried_choices(task, self.action_samples, "fqe")
            models = self.fit(task, steps.take(steps.known), iterations)
        return [self._answer(task, model, queried, count) for model, count in zip(models, iterations, strict=True)]

    def fit(self, task: Task, steps: Transitions, iterations: Sequence[int]) -> list[FittedQ]:
        """Train on some of the task's steps, and return Q after each of these numbers of iterations."""
        discrete = task.episodes.discrete
        units = Units().fit(steps, discrete=discrete) if self.standardize else Units()
        network = ActionNetwork(steps.state.shape[1], steps.action.shape[1], [self.hidden] * self.layers)
        steps, bound = units.transitions(steps), math.inf
        if self.bounded and task.gamma < 1:
            # No value exceeds this. Without a bound, a next state far from all logged ones can feed its own growth.
            bound = float(steps.reward.abs().max()) / (1 - task.gamma)
        # A run that the horizon makes long spreads the draws over its iterations, where their noise averages out.
        thins = not discrete and self.iterations is None and self.iterations_for(task) > _DEFAULT_ITERATIONS[0]
        kept = {}
        with StageRunner.for_task(task) as runner, torch.enable_grad():
            steps = move_data_to_device(steps, runner.ranks.device)
            parameters = network.to(runner.ranks.device).parameters()
            optimizer = torch.optim.Adam(parameters, self.lr, weight_decay=self.weight_decay, fused=True)
            for done in runner.bar("fqe", range(1, max(iterations) + 1)):
                drawn = steps.thinned(_FEW_DRAWS) if thins else steps
                loss = self._iterate(network, optimizer, drawn, task.gamma, bound)
                runner.board("fqe").log({"loss": loss}, done)
                if done in iterations:
                    kept[done] = FittedQ(copy.deepcopy(network).cpu(), units, discrete, self.action_samples)
        return [kept[count] for count in iterations]

    def iterations_for(self, task: Task) -> int:
        """``iterations``, or the default for this task."""
        least, most = _DEFAULT_ITERATIONS
        return self.iterations or min(max(2 * _steps_that_count(task), least), most)

    def _iterate(
        self, network: ActionNetwork, optimizer: torch.optim.Optimizer, steps: Transitions, gamma: float, bound: float
    ) -> float:
        """Freeze the Bellman targets, regress on them, and return the last loss."""
        batches: Sequence[Tensor | slice] = [slice(None)] * self.steps
        if self.batch_size is not None and self.batch_size < len(steps.reward):
            # Only rows that are drawn need a target, so an iteration costs the same on a log of any size.
            drawn, order = torch.randint(len(steps.reward), (self.steps, self.batch_size), device="cpu").unique(
                return_inverse=True
            )
            steps, batches = steps.take(drawn), order.unbind()
        target = steps.reward + gamma * network.evaluate(steps.following).clamp(-bound, bound)
        for rows in batches:
            loss = nn.functional.mse_loss(network(steps.state[rows], steps.action[rows]), target[rows])
            optimizer.zero_grad()
            loss.backward()
            optimizer.step()
        return loss.item()

    def _answer(self, task: Task, model: FittedQ, queried: Choices, iterations: int) -> Estimate:
        values, model.target = model.values(queried), task.target
        cautions: tuple[Caution, ...] = ()
        if iterations < _steps_that_count(task):
            message = f"fqe sees {iterations} steps ahead, and rewards count for about {_steps_that_count(task)}."
            cautions = (Caution("few_iterations", message, "Raise its iterations, or use auto."),)
        return Estimate(
            float(values.mean()),
            prediction=bare_prediction(values),
            model=None if task.target is None else model,
            warnings=cautions,
            diagnostics=Diagnostics(chosen=asdict(self) | {"iterations": iterations}),
        )


def _steps_that_count(task: Task) -> int:
    """The steps after which under 1% of a value is left."""
    longest = int((task.episodes.first_step + task.episodes.length).max())
    if task.gamma >= 1:
        return longest
    discounted = math.ceil(math.log(0.01) / math.log(task.gamma)) if task.gamma > 0 else 1
    return min(discounted, longest) if task.episodes.terminal.all() else discounted
