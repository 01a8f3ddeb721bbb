"""Models of the policy that made the log."""

from typing import TYPE_CHECKING

from mixedac_pl.lazy import lazy_exports

if TYPE_CHECKING:
    from mixedac_pl.modules.behavior.base import BehaviorModel, MixtureBehavior, SoftmaxBehavior

__all__ = ["BehaviorModel", "MixtureBehavior", "SoftmaxBehavior"]

__getattr__, __dir__ = lazy_exports(__name__)
