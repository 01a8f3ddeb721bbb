"""Models of the policy that made the log."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from mixedac_pl.datamodules.base import EpisodesDataModule
from mixedac_pl.datamodules.batches import Decisions
from mixedac_pl.datamodules.loaders import Batches
from mixedac_pl.errors import InputError
from mixedac_pl.modules.networks import Perceptron, placeholder
from mixedac_pl.modules.training.stage import Stage
from mixedac_pl.policies.known import SquashedGaussianMixture


class BehaviorModel(Stage):
    """A model of the logger, fitted by maximum likelihood to all episodes but those of a validation split.

    Once it is trained, ``data.use_behavior(model.log_prob)`` puts it into the ratios.
    """

    batch_size: int | None = None

    def log_prob(self, decisions: Decisions) -> Tensor:
        """The ``[n]`` log-probabilities or log-densities of the logged actions."""
        raise NotImplementedError

    def batches(self, data: EpisodesDataModule) -> Iterable[Any]:
        """Minibatches of decisions."""
        return data.minibatches(data.training_groups if data.validates else "all", Decisions.of, self.batch_size)

    def val_batches(self, data: EpisodesDataModule) -> Iterable[Any]:
        """The validation split's decisions, as one batch."""
        return Batches(*data.minibatches("val", Decisions.of, None)) if data.validates else []

    def validation_step(self, batch: Decisions, batch_idx: int) -> None:
        """Log the negative log-likelihood of a step as ``val_loss``."""
        self.log_loss(self.global_mean(-self.log_prob(batch)), "val_loss")

    def training_step(self, batch: Decisions, batch_idx: int) -> Tensor:
        """The negative log-likelihood of a step."""
        return self.log_loss(self.global_mean(-self.log_prob(batch)))


class _NetworkBehavior(BehaviorModel):
    """A network on standardized states."""

    center: Tensor
    scale: Tensor

    def __init__(self, hidden: tuple[int, ...], seed: int) -> None:
        super().__init__()
        self.seed, self.network = seed, Perceptron(hidden)
        self.register_buffer("center", placeholder())
        self.register_buffer("scale", placeholder())

    def forward(self, state: Tensor) -> Tensor:
        return self.network((state - self.center) * self.scale)

    def _initialize(self, data: EpisodesDataModule, outputs: int) -> None:
        states = data.summarize_states(sample=1)
        self.center, self.scale = states.mean, states.inverse_std
        self.network.initialize(len(states.mean), outputs, self.seed)


class SoftmaxBehavior(_NetworkBehavior):
    """Softmax regression of a discrete action on the state; with two actions, logistic regression.

    Args:
        columns: The state columns to use. None uses all.
        penalty: A ridge on the weights, which keeps them finite where the actions can be separated.
        epochs: Rounds of up to 20 L-BFGS iterations.
    """

    def __init__(self, columns: list[int] | None = None, penalty: float = 1e-6, epochs: int = 10) -> None:
        super().__init__((), seed=0)
        self.columns, self.penalty, self.epochs = columns, penalty, epochs

    def prepare(self, data: EpisodesDataModule) -> None:
        """Size the regression, and switch off the columns that it may not use."""
        if self.network.initialized:
            return
        labels, width = data.layout.action_labels, data.layout.state.shape[1]
        if labels is None:
            raise InputError("SoftmaxBehavior needs discrete actions. For continuous ones, use MixtureBehavior.")
        if any(not 0 <= column < width for column in self.columns or ()):
            raise InputError(f"SoftmaxBehavior has columns {self.columns}, but the state's are 0 to {width - 1}.")
        self._initialize(data, len(labels))
        if self.columns is not None:
            self.scale = self.scale * self.scale.new_tensor([column in self.columns for column in range(width)])
        for parameter in self.network.parameters():
            parameter.detach().zero_()

    def log_prob(self, decisions: Decisions) -> Tensor:
        """The ``[n]`` log-probabilities of the logged actions."""
        return self(decisions.state).log_softmax(-1).gather(1, decisions.action[:, None])[:, 0]

    def training_step(self, batch: Decisions, batch_idx: int) -> Tensor:
        """The penalized negative log-likelihood."""
        return super().training_step(batch, batch_idx) + self.penalty * self.network.weights[0].square().sum()

    def configure_optimizers(self) -> torch.optim.Optimizer:
        """L-BFGS, as the problem is small and convex."""
        return torch.optim.LBFGS(self.parameters(), line_search_fn="strong_wolfe", tolerance_change=1e-12)


class MixtureBehavior(_NetworkBehavior):
    """The paper's network for actions in [-1, 1]: a mixture of squashed diagonal Gaussians.

    Args:
        components: The number of Gaussians.
        hidden: The width of both hidden layers.
        lr: Adam's learning rate.
        epochs: Passes over the log.
        batch_size: Steps in a minibatch, over all ranks.
        seed: Fixes the first weights.
        standardize: Whether the network sees standardized states. On columns of like size, raw ones keep it from
            fitting the noise.
    """

    def __init__(
        self,
        components: int = 2,
        hidden: int = 128,
        lr: float = 1e-3,
        epochs: int = 30,
        batch_size: int = 256,
        seed: int = 0,
        standardize: bool = True,
    ) -> None:
        super().__init__((hidden, hidden), seed)
        self.components, self.hidden, self.lr, self.epochs, self.batch_size = components, hidden, lr, epochs, batch_size
        self.standardize = standardize

    def prepare(self, data: EpisodesDataModule) -> None:
        """Size the network, and refuse actions that it cannot describe."""
        if self.network.initialized:
            return
        if data.layout.discrete:
            raise InputError("MixtureBehavior needs continuous actions. For discrete ones, use SoftmaxBehavior.")
        (outside,) = data.episodes("all").total(lambda episodes: [(episodes.action.abs() > 1).any(1).sum()])
        if outside:
            raise InputError(
                f"The paper's behavior model covers actions in [-1, 1], and {int(outside)} logged ones lie outside."
                " Add a behavior_prob column, or use the method auto."
            )
        self._initialize(data, self.components * (1 + 2 * data.layout.action.shape[1]))
        if not self.standardize:
            self.center, self.scale = torch.zeros_like(self.center), torch.ones_like(self.scale)

    def log_prob(self, decisions: Decisions) -> Tensor:
        """The ``[n]`` log-densities of the logged actions."""
        size = decisions.action.shape[1]
        if not len(decisions.action):
            # Distributions refuse empty batches, yet a rank with no rows must still have gradients.
            return self(decisions.state)[:, 0]
        outputs = self(decisions.state).unflatten(1, (self.components, 1 + 2 * size))
        logits, loc, log_scale = outputs.split([1, size, size], -1)
        return SquashedGaussianMixture(logits[..., 0], loc, log_scale.clamp(-4, 2).exp()).log_prob(decisions.action)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        """Adam."""
        return torch.optim.Adam(self.parameters(), lr=self.lr, fused=True)
