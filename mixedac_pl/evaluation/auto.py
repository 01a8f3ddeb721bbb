"""The default estimator."""

from dataclasses import replace

from mixedac_pl.estimates import Estimate, Task
from mixedac_pl.evaluation.paper import PaperEstimator

__all__ = ["AutoEstimator"]


class AutoEstimator:
    """Centered residuals, an intercept, whitened moments and the exact solver, with fixed settings."""

    def estimate(self, task: Task) -> Estimate:
        """Answer the task."""
        from mixedac_pl.modules.residuals import CenteredResidual

        settings = {"residual": CenteredResidual(), "intercept": True, "whiten": True, "solver": "exact", "ridge": 1e-7}
        estimate = PaperEstimator(None, critic="current", alphas=0.5, selection=None, **settings).estimate(task)
        return replace(estimate, warnings=())
