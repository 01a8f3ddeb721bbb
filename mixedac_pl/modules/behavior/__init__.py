"""Models of the policy that made the log."""

from mixedac_pl.modules.behavior.base import BehaviorModel, MixtureBehavior, SoftmaxBehavior

__all__ = ["BehaviorModel", "MixtureBehavior", "SoftmaxBehavior"]
