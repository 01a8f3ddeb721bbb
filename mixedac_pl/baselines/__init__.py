"""Other estimators, to compare with: the paper's five baselines, a plain network, a plain model and five yardsticks."""

from typing import TYPE_CHECKING

from mixedac_pl.lazy import lazy_exports

if TYPE_CHECKING:
    from mixedac_pl.baselines.dice_variants import BestDICE, DualDICE, GenDICE
    from mixedac_pl.baselines.doubly_robust import DoublyRobust
    from mixedac_pl.baselines.fqe import FQE
    from mixedac_pl.baselines.kernel_brm import KernelBRM
    from mixedac_pl.baselines.model import PlainModel
    from mixedac_pl.baselines.network import PlainNetwork
    from mixedac_pl.baselines.registry import BASELINES
    from mixedac_pl.baselines.yardsticks import PDIS, SNPDIS, LoggedReturn, MeanReward

__all__ = [
    "BASELINES",
    "FQE",
    "PDIS",
    "SNPDIS",
    "BestDICE",
    "DoublyRobust",
    "DualDICE",
    "GenDICE",
    "KernelBRM",
    "LoggedReturn",
    "MeanReward",
    "PlainModel",
    "PlainNetwork",
]

__getattr__, __dir__ = lazy_exports(__name__)
