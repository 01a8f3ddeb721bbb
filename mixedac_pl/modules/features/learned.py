"""Features that a network learns from the rewards. ``FeatureLearner`` trains them."""

import copy

import torch
from torch import Tensor, nn

from mixedac_pl.datamodules.batches import StateSummary
from mixedac_pl.errors import InputError
from mixedac_pl.functional.landmarks import inverse_spread
from mixedac_pl.functional.moments import whitener
from mixedac_pl.modules.features.fixed import FeatureMap
from mixedac_pl.modules.networks import placeholder, uniform

# A row this many standard deviations out counts as no farther, so that it cannot take over the training.
_REACH = 10.0
_VALUE_SPREAD = 10.0
_ROWS = 512


class LearnedFeatures(FeatureMap):
    """The value and the last hidden layer of a network, or the mean of those of several. Inputs are standardized.

    Inside ``ActionFeatures`` it is a network of the state and the action.

    Args:
        network: Your own module from ``[n, d]`` to ``[n, D]``. None takes two layers of SiLU units.
        hidden: The width of those layers.
        steps: How many minibatches to train on.
        batch_size: Their size.
        lr: AdamW's highest learning rate.
        weight_decay: AdamW's weight decay.
        copies: How many networks to train as one batch. ``auto`` sets one for each fold.
        seed: Fixes the first weights and the minibatches.
    """

    columns: Tensor
    center: Tensor
    scale: Tensor
    offset: Tensor
    mixing: Tensor

    def __init__(
        self,
        network: nn.Module | None = None,
        hidden: int = 64,
        steps: int = 1000,
        batch_size: int = 128,
        lr: float = 0.015,
        weight_decay: float = 0.1,
        copies: int = 1,
        seed: int = 0,
    ) -> None:
        super().__init__()
        if min(hidden, steps, batch_size, copies) < 1 or not lr > 0:
            raise InputError(f"These must be positive: {hidden=}, {steps=}, {batch_size=}, {copies=} and {lr=}.")
        self.network, self.hidden, self.steps, self.batch_size = network, hidden, steps, batch_size
        self.lr, self.weight_decay, self.copies, self.seed = lr, weight_decay, copies, seed
        self.networks = nn.ModuleList(copy.deepcopy(network) for _ in range(copies) if network is not None)
        self.layers = nn.ParameterList(placeholder() for _ in range(4 * (network is None)))
        for name in ("center", "scale", "offset", "mixing"):
            self.register_buffer(name, placeholder())
        self.register_buffer("columns", torch.zeros(0, dtype=torch.long, device="cpu"))
        self._added = range(0)

    @property
    def fitted(self) -> bool:
        """Whether it has its scales and first weights."""
        return self.center.numel() > 0

    @property
    def trained(self) -> bool:
        """Whether training has ended."""
        return self.mixing.numel() > 0

    def fit(self, states: StateSummary) -> None:
        """Take the scales, and draw the first weights."""
        varies = (states.std > 0).tolist()
        kept = [at for at, used in enumerate(varies) if at not in self._added or (used and self.network is None)]
        self.columns = torch.tensor(kept, device=states.mean.device)
        self.center, self.scale = states.mean[self.columns], states.inverse_std[self.columns]
        generator, used = torch.Generator().manual_seed(self.seed), max(int(states.std.count_nonzero()), 1)
        shapes = (len(self.center), used), (1, used), (self.hidden, self.hidden), (1, self.hidden)
        for place, (rows, inputs) in enumerate(shapes[: len(self.layers)]):
            drawn = uniform((self.copies, rows, self.hidden), generator) / inputs**0.5
            self.layers[place] = nn.Parameter(drawn.to(self.center.device))

    def for_folds(self, copies: int, seed: int, added: range, effort: float) -> "LearnedFeatures":
        """An unfitted map with a network for each fold.

        Args:
            copies: How many folds there are.
            seed: Added to this map's own.
            added: The input columns that the log lacks. A user's own network does not get them.
            effort: A factor on the width, the steps and the minibatches.
        """
        sizes = (round(size * effort) for size in (self.hidden, self.steps, self.batch_size))
        other = LearnedFeatures(self.network, *sizes, self.lr, self.weight_decay, copies, self.seed + seed)  # type: ignore[call-arg]
        other._added = added
        return other

    def standardized(self, inputs: Tensor) -> Tensor:
        """What the networks see of ``[n, d]`` inputs."""
        return ((inputs[..., self.columns] - self.center) * self.scale).clamp_(-_REACH, _REACH)

    def units(self, standardized: Tensor, copies: slice = slice(None)) -> Tensor:
        """The ``[copies, n, D]`` outputs, for ``[n, d]`` inputs or for ``[copies, n, d]``."""
        inputs = standardized.expand(len(range(self.copies)[copies]), -1, -1)
        if self.networks:
            return torch.stack([network(own) for network, own in zip(self.networks[copies], inputs, strict=True)])
        first, shift, second, bias = (layer[copies].to(inputs.dtype) for layer in self.layers)
        hidden = nn.functional.silu(torch.baddbmm(shift, inputs, first))
        return nn.functional.silu(torch.baddbmm(bias, hidden, second))

    def thawed(self) -> "LearnedFeatures":
        """Make the networks ready to train, in float32."""
        for layer in self.layers:
            layer.data = layer.data.float()
        self.networks.float().train()
        return self.requires_grad_()

    def freeze(self, standardized: Tensor, head: Tensor) -> None:
        """End the training, and turn each copy's units into the same features as nearly as they allow.

        Those are the main directions of all units together, with a total variance of 1 on these inputs, and the value
        that ``head`` gives, so large that a ridge shrinks a fit toward it and not toward a constant.
        """
        self.double().requires_grad_(False).eval()
        units = self.units(standardized.double())
        self.offset = units.mean(1, keepdim=True)
        units, head = units - self.offset, head.to(units)
        together = units.transpose(0, 1).flatten(1)
        main = together @ torch.linalg.eigh(together.T @ together).eigenvectors[:, -units.shape[2] :]
        root = whitener(units.mT @ units)
        to_main = root.mT @ (root @ (units.mT @ (main * inverse_spread(main))))
        self.mixing = torch.cat([to_main, _VALUE_SPREAD * inverse_spread((units @ head).mean(0)) * head], 2)

    def forward(self, inputs: Tensor, copies: slice = slice(None)) -> Tensor:
        """Map ``[n, d]`` inputs to the features of some copies, by default all."""
        if not self.trained:
            raise InputError("LearnedFeatures have not been trained. Use MixedAC, or fit a FeatureLearner first.")
        # The built-in network was trained in float32, and takes a third of the time in it.
        dtype = self.mixing.dtype if self.networks else torch.float32
        offset, mixing = self.offset[copies].to(dtype), self.mixing[copies].to(dtype)
        parts = self.standardized(inputs).to(dtype).split(_ROWS)
        shift = -(offset @ mixing).mean(0)
        mixed = [torch.addbmm(shift, self.units(part, copies), mixing, alpha=1 / len(mixing)) for part in parts]
        return torch.cat(mixed).to(self.mixing)


class OneCopy(nn.Module):
    """The features of one of the networks."""

    def __init__(self, features: LearnedFeatures, place: int) -> None:
        super().__init__()
        self.features, self.place = features, place

    def forward(self, inputs: Tensor) -> Tensor:
        return self.features(inputs, slice(self.place, self.place + 1))
