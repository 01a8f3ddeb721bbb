"""Kernel Bellman residual minimization (Feng, Li and Liu, 2019; Uehara, Huang and Jiang, 2020)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from scipy.linalg.lapack import dpstrf
from torch import Tensor, nn

from mixedac_pl.baselines.needs import bare_prediction, checked, ratios_of, require_positive, require_steps
from mixedac_pl.errors import InputError
from mixedac_pl.estimates import Estimate, Prediction, Task
from mixedac_pl.functional.kernels import median_distance
from mixedac_pl.functional.moments import critic_moment
from mixedac_pl.functional.ratios import self_normalize
from mixedac_pl.functional.residuals import one_step_residual
from mixedac_pl.modules.portable import Portable

# The solve holds about this many n-by-n float64 matrices at once.
_MATRICES = 6
# A state whose kernel function the others give to within this adds only rounding error.
_RANK_TOLERANCE = 1e-10


class KernelValue(Portable, nn.Module):
    """``V(s) = sum_i coefficient_i k(anchor_i, s)``, with an RBF kernel."""

    anchors: Tensor
    coefficients: Tensor

    def __init__(self, bandwidth: float) -> None:
        super().__init__()
        self.bandwidth = bandwidth
        self.register_buffer("anchors", torch.empty(0, 0, dtype=torch.float64, device="cpu"))
        self.register_buffer("coefficients", torch.empty(0, dtype=torch.float64, device="cpu"))

    def predict(self, state: Tensor, history: Tensor | None = None) -> Prediction:
        """Value ``[m, d]`` states."""
        blocks = [_kernel(block, self.anchors, self.bandwidth) @ self.coefficients for block in state.split(4096)]
        return bare_prediction(torch.cat(blocks))


@dataclass(frozen=True)
class KernelBRM:
    """Minimize ``r' K r / n^2 + ridge * beta' K beta`` over ``V = sum_i beta_i k(s_i, .)``.

    ``r`` is the one-step residual with self-normalized ratios, and ``k`` an RBF kernel on the raw states whose
    bandwidth is their median distance.

    Args:
        ridge: The penalty on the kernel norm of V.
        memory: The GiB that the Gram matrix and its factors may take. A larger log is refused.
    """

    ridge: float = 1e-6
    memory: float = 4.0

    def __post_init__(self) -> None:
        require_positive(self, "ridge", "memory")

    def estimate(self, task: Task) -> Estimate:
        """Fit V, and evaluate it at the task's states."""
        return self.path(task, [self.ridge])[0]

    def path(self, task: Task, ridges: Sequence[float]) -> list[Estimate]:
        """The estimate at each of these ridges, from one factorization."""
        require_steps(task, "kernel_brm")
        episodes, n = task.episodes, task.episodes.steps
        self._require_room(n)
        ratios = ratios_of(task, "kernel_brm")
        ratio = self_normalize(ratios.log.exp())
        bandwidth = float(median_distance(episodes.state))
        # With K = F F', this is a moment problem whose features and critic are both F.
        features, pivots = _factor(_kernel(episodes.state, episodes.state, bandwidth))
        anchors, triangle = episodes.state[pivots], features[pivots].T
        following = _kernel(episodes.next_state, anchors, bandwidth).mul_(~episodes.is_terminal[:, None])
        following = torch.linalg.solve_triangular(triangle, following, upper=True, left=False)
        slope = one_step_residual(ratio.new_zeros(()), features, following, ratio[:, None], gamma=task.gamma)
        a, b = -critic_moment(features, slope) / n, critic_moment(features, (ratio * episodes.reward)[:, None]) / n
        normal, right = a.T @ a, a.T @ b
        estimates = []
        for ridge in ridges:
            weights = torch.linalg.solve(normal + ridge * torch.eye(len(normal), dtype=a.dtype, device="cpu"), right)
            model = KernelValue(bandwidth)
            model.anchors = anchors
            model.coefficients = torch.linalg.solve_triangular(triangle, weights, upper=True)[:, 0]
            prediction = model.predict(task.states)
            found = replace(ratios.diagnostics, chosen={"ridge": ridge, "bandwidth": bandwidth, "rank": len(pivots)})
            estimates.append(Estimate(float(prediction.values.mean()), None, prediction, model, ratios.cautions, found))
        return [checked(estimate, task, ratios) for estimate in estimates]

    def _require_room(self, steps: int) -> None:
        most = int((self.memory * 2**30 / (8 * _MATRICES)) ** 0.5)
        if steps > most:
            raise InputError(
                f"kernel_brm needs about {8 * _MATRICES * steps**2 / 2**30:,.1f} GiB for the Gram matrix of {steps:,} "
                f"steps, and its limit of {self.memory:g} GiB allows {most:,}. Use fewer episodes, raise its memory, "
                "or use auto."
            )


def _kernel(left: Tensor, right: Tensor, bandwidth: float) -> Tensor:
    # Distances come from inner products, which lose their digits far from the origin.
    center = right[0]
    return torch.cdist((left - center) / bandwidth, (right - center) / bandwidth).square_().mul_(-0.5).exp_()


def _factor(gram: Tensor) -> tuple[Tensor, Tensor]:
    """A pivoted Cholesky factor ``[n, rank]``, and the rows at which it is lower triangular."""
    factor, order, rank, _ = dpstrf(gram.numpy().T, tol=_RANK_TOLERANCE, lower=True, overwrite_a=True)
    rows = torch.from_numpy(order).long() - 1
    return torch.from_numpy(factor[:, :rank]).tril()[rows.argsort()], rows[:rank]
