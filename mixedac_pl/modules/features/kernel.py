"""Features that reproduce a kernel from a few of the logged states."""

import math

import torch
from torch import Tensor

from mixedac_pl.datamodules.batches import StateSummary
from mixedac_pl.errors import InputError
from mixedac_pl.functional.landmarks import (
    column_relevance,
    distinct_rows,
    gradient_metric,
    inverse_root,
    inverse_spread,
    squared_distances,
)
from mixedac_pl.modules.features.fixed import FeatureMap
from mixedac_pl.modules.networks import placeholder
from mixedac_pl.modules.portable import Portable

# With no more distinct states than this, each is a landmark, and the features can take any values on them.
TABLE_LIMIT = 400
_LINEAR_LIMIT = 512
_METRIC_RANK = 64


class Kernel(Portable):
    """A similarity between states whose columns are centered, and scaled to a total variance of 1."""

    def __call__(self, points: Tensor, others: Tensor) -> Tensor:
        """The ``[n, m]`` similarities of ``[n, d]`` and ``[m, d]`` points."""
        raise NotImplementedError

    def __str__(self) -> str:
        return type(self).__name__.removesuffix("Kernel")


class QuadraticKernel(Kernel):
    """Spans the polynomials of degree 2, which hold the value of a linear system with quadratic costs."""

    def __call__(self, points: Tensor, others: Tensor) -> Tensor:
        """``(1 + x . y)^2``."""
        return (points @ others.T).add_(1).square()


class _RadialKernel(Kernel):
    def __init__(self, bandwidth: float = 1.5) -> None:
        if not 0 < bandwidth < math.inf:
            raise InputError(f"bandwidth is {bandwidth}. Give a positive number; 1 is about the spread of the states.")
        self.bandwidth = bandwidth

    def __str__(self) -> str:
        return f"{super().__str__()} {self.bandwidth:g}"


class GaussianKernel(_RadialKernel):
    """For smooth values."""

    def __call__(self, points: Tensor, others: Tensor) -> Tensor:
        """``exp(-r^2 / 2)``, with ``r`` the distance in bandwidths."""
        return squared_distances(points, others, -0.5 / self.bandwidth**2).exp_()


class MaternKernel(_RadialKernel):
    """For values with kinks, and for tables."""

    def __call__(self, points: Tensor, others: Tensor) -> Tensor:
        """``(1 + u) exp(-u)``, with ``u`` the distance in bandwidths times the root of 3."""
        # The root has no gradient at 0, though the kernel has.
        reach = squared_distances(points, others, 3 / self.bandwidth**2).clamp_(min=1e-30).sqrt_()
        fall = reach.neg().exp_()
        return (reach + 1) * fall if reach.requires_grad else fall.addcmul_(fall, reach)


class KernelFeatures(FeatureMap):
    """Nystrom features: the kernel's values at landmark states, made orthonormal in the kernel's own norm.

    A ridge on their coefficients is kernel ridge regression. The columns' units do not matter, and the features come
    out centered with a total variance of 1, so one range of ridges suits all kernels.

    Args:
        kernel: ``GaussianKernel()`` by default.
        landmarks: How many states to use. None grows from 64 to 192 with the sample's rows and columns, and takes
            all distinct states if there are at most 400.
        linear: Add the state's own columns, if there are at most 512 and the landmarks may be too few to span them.
        sparse: In a learned metric, pick out columns and not directions. It suits states with many idle columns.

    >>> states = torch.eye(3, dtype=torch.float64)
    >>> features = KernelFeatures(MaternKernel())
    >>> features.fit(StateSummary(states.mean(0), states.std(0), states))
    >>> features(states).shape
    torch.Size([3, 3])
    """

    center: Tensor
    scale: Tensor
    rotation: Tensor
    points: Tensor
    mixing: Tensor
    offset: Tensor
    columns: Tensor
    # A large log is worth more landmarks in few columns.
    growth: float = 1.0

    def __init__(
        self, kernel: Kernel | None = None, landmarks: int | None = None, linear: bool = False, sparse: bool = False
    ) -> None:
        super().__init__()
        if landmarks is not None and landmarks < 1:
            raise InputError(f"landmarks is {landmarks}. Give at least 1, or None to suit the log.")
        self.kernel, self.landmarks, self.linear, self.sparse = kernel or GaussianKernel(), landmarks, linear, sparse
        for name in ("center", "scale", "rotation", "points", "mixing", "offset"):
            self.register_buffer(name, placeholder())
        self.register_buffer("columns", torch.zeros(0, dtype=torch.long, device="cpu"))

    @property
    def fitted(self) -> bool:
        """Whether ``fit`` has run."""
        return self.mixing.numel() > 0

    @property
    def width(self) -> int:
        """How many features there are."""
        return self.mixing.shape[1] + len(self.columns)

    def fit(self, states: StateSummary, gradients: Tensor | None = None) -> None:
        """Take the sample's first distinct states as landmarks.

        With the ``[n, d]`` gradients of an earlier fit, distances count along the directions in which it changes.
        """
        self.center, self.scale = states.mean, states.inverse_std
        if gradients is not None and self.sparse:
            self.scale = self.scale * column_relevance(gradients * states.std)
        elif gradients is not None:
            self.rotation = gradient_metric(gradients * states.std, _METRIC_RANK)
        self.scale = self.scale * inverse_spread(self._project(states.sample))
        suited = min(
            round(3 * math.sqrt(len(states.sample))),
            round(self.growth * (64 + 16 * int(states.std.count_nonzero()))),
            192,
        )
        count = self.landmarks or max(suited, 64)
        seen = states.sample * (self.scale > 0)
        distinct = distinct_rows(seen[: 2 * max(count, TABLE_LIMIT)])
        if len(distinct) < max(count, TABLE_LIMIT + 1):
            distinct = distinct_rows(seen)
        is_table = len(distinct) <= (self.landmarks or TABLE_LIMIT)
        self.points = self._project(states.sample[distinct if is_table else distinct[:count]])
        self.mixing = inverse_root(self.kernel(self.points, self.points))

        features = self.kernel(self._project(states.sample[:1024]), self.points) @ self.mixing
        factor = inverse_spread(features)
        self.mixing, self.offset = self.mixing * factor, -features.mean(0) * factor
        varying = self.points.ne(0).any(0).nonzero()[:, 0]
        if self.linear and not is_table and self.mixing.shape[1] > count // 2 and len(varying) <= _LINEAR_LIMIT:
            self.columns = varying

    def forward(self, state: Tensor) -> Tensor:
        """Map ``[n, d]`` states to features."""
        return self.mix(self.raw(state))

    def raw(self, state: Tensor) -> Tensor:
        """The kernel's values at the landmarks, and the state's own columns if they are in use."""
        points = self._project(state)
        similarity = self.kernel(points, self.points)
        return torch.cat([similarity, points[:, self.columns]], 1) if len(self.columns) else similarity

    def mix(self, raw: Tensor) -> Tensor:
        """The affine map from those to the features."""
        features = torch.addmm(self.offset, raw[:, : len(self.points)], self.mixing)
        return torch.cat([features, raw[:, len(self.points) :]], 1) if len(self.columns) else features

    def _project(self, state: Tensor) -> Tensor:
        points = (state - self.center).mul_(self.scale)
        return points @ self.rotation if self.rotation.numel() else points
