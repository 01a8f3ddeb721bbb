"""Ways to minimize the critic-moment loss. Both need only the global moments, not the data."""

from collections.abc import Callable

import torch
from torch import Tensor

from mixedac_pl.functional.moments import Moments, moment_loss
from mixedac_pl.functional.solvers import solve_exact
from mixedac_pl.modules.portable import Portable

Watcher = Callable[[int, Tensor], None]


class Solver(Portable):
    """Finds the coefficients of many candidates at once."""

    def solve(self, moments: Moments, ridge: Tensor | float, watch: Watcher | None = None) -> Tensor:
        """Return ``[..., D]`` coefficients. ``watch`` is told the iteration and the ``[...]`` losses now and then."""
        raise NotImplementedError


class ExactSolver(Solver):
    """The minimizer in closed form."""

    def solve(self, moments: Moments, ridge: Tensor | float, watch: Watcher | None = None) -> Tensor:
        """Return the ``[..., D]`` minimizers."""
        theta = solve_exact(moments, ridge)
        if watch is not None:
            watch(0, moment_loss(moments.at(theta), theta, ridge))
        return theta


class AdamWSolver(Solver):
    """The paper's solver: AdamW from 0 on the whole sample, with no weight decay besides the loss's own ridge.

    Adam works coordinate by coordinate, so candidates that are solved together do not affect each other.
    """

    def __init__(self, lr: float = 0.005, iterations: int = 1000) -> None:
        self.lr, self.iterations = lr, iterations

    def optimizer(self, theta: Tensor) -> torch.optim.AdamW:
        """What a Trainer steps, and ``solve`` too."""
        return torch.optim.AdamW([theta], lr=self.lr, weight_decay=0.0, fused=True)

    def solve(self, moments: Moments, ridge: Tensor | float, watch: Watcher | None = None) -> Tensor:
        """Return the ``[..., D]`` coefficients after the last iteration, without the cost of a Trainer."""
        a, b = moments
        ridge = torch.as_tensor(ridge, dtype=a.dtype, device=a.device)
        # The loss is quadratic, so its gradient is one small product.
        hessian, pull = 2 * a.mT @ a, 2 * (b.unsqueeze(-2) @ a).squeeze(-2)
        theta = torch.zeros_like(pull + ridge)
        optimizer = self.optimizer(theta)
        for iteration in range(1, self.iterations + 1):
            # Where candidates share a Hessian, einsum makes one product of them, and matmul would copy it for each.
            slope = torch.einsum("...d,...de->...e", theta, hessian).contiguous()
            theta.grad = slope.sub_(pull).addcmul_(ridge, theta, value=2)
            optimizer.step()
            if watch is not None and (iteration % 20 == 0 or iteration in (1, self.iterations)):
                watch(iteration, moment_loss(moments.at(theta), theta, ridge))
        return theta.detach()


NAMED_SOLVERS: dict[str, Callable[[], Solver]] = {"adamw": AdamWSolver, "exact": ExactSolver}
