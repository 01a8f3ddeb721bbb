"""Ways to minimize the critic-moment loss. They need only the global moments, not the data."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from mixedac_pl.errors import InputError
from mixedac_pl.functional.moments import Moments
from mixedac_pl.functional.solvers import solve_exact
from mixedac_pl.modules.portable import Portable


class Solver(Portable):
    """Finds the coefficients of many candidates at once."""

    def solve(self, moments: Moments, ridge: Tensor | float) -> Tensor:
        """Return the ``[..., D]`` coefficients that minimize ``functional.moment_loss``."""
        raise NotImplementedError


class ExactSolver(Solver):
    """The minimizer in closed form."""

    def solve(self, moments: Moments, ridge: Tensor | float) -> Tensor:
        """Return the ``[..., D]`` minimizers."""
        return solve_exact(moments, ridge)


class AdamWSolver(Solver):
    """AdamW from 0 on the whole sample, with no weight decay but the loss's ridge. The defaults are the paper's.

    Adam works coordinate by coordinate, so candidates that are solved together do not affect each other.

    Args:
        lr: The learning rate.
        iterations: How many steps to take.
        eps: Adam's floor under the gradient's size. At ``lr``, steps on a whitened loss die out near its minimum.
    """

    def __init__(self, lr: float = 0.005, iterations: int = 1000, eps: float = 1e-8) -> None:
        self.lr, self.iterations, self.eps = lr, iterations, eps

    def optimizer(self, theta: Tensor) -> torch.optim.AdamW:
        """What a Trainer steps, and ``solve`` too."""
        return torch.optim.AdamW([theta], lr=self.lr, eps=self.eps, weight_decay=0.0, fused=True)

    def solve(self, moments: Moments, ridge: Tensor | float) -> Tensor:
        """Return the ``[..., D]`` coefficients after the last iteration, without the cost of a Trainer."""
        a, b = moments
        ridge = torch.as_tensor(ridge, dtype=a.dtype, device=a.device)
        # The loss is quadratic, so its gradient is one small product.
        hessian, pull = 2 * a.mT @ a, 2 * (b.unsqueeze(-2) @ a).squeeze(-2)
        theta = torch.zeros_like(pull + ridge)
        optimizer = self.optimizer(theta)
        for _ in range(self.iterations):
            # Where candidates share a Hessian, einsum makes one product of them, and matmul would copy it for each.
            slope = torch.einsum("...d,...de->...e", theta, hessian).contiguous()
            theta.grad = slope.sub_(pull).addcmul_(ridge, theta, value=2)
            optimizer.step()
        return theta.detach()


class SolverStep(torch.optim.Optimizer):
    """An optimizer whose step is a whole solve, as a full step of Newton's is on a quadratic."""

    def __init__(self, theta: Tensor, solve: Callable[[], Tensor]) -> None:
        super().__init__([theta], {"lr": 1.0})
        self.theta, self.solve = theta, solve

    def step(self, closure: Any = None) -> Any:
        """Move to the solution."""
        loss = closure and closure()
        with torch.no_grad():
            self.theta.copy_(self.solve())
        return loss


def solver_of(solver: str | Solver, published: bool) -> Solver:
    """The solver of that name. The published AdamW is the paper's, and the other suits a whitened loss."""
    if solver == "adamw":
        return AdamWSolver() if published else AdamWSolver(lr=0.02, iterations=400, eps=0.02)
    if isinstance(solver, str) and solver != "exact":
        raise InputError(f"solver is {solver!r}. Choose adamw or exact, or give a Solver.")
    return ExactSolver() if isinstance(solver, str) else solver
