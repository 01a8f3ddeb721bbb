"""The baselines by the names that ``method=`` takes."""

from collections.abc import Mapping
from types import MappingProxyType

from mixedac_pl.baselines.dice_variants import BestDICE, DualDICE, GenDICE
from mixedac_pl.baselines.doubly_robust import DoublyRobust
from mixedac_pl.baselines.fqe import FQE
from mixedac_pl.baselines.kernel_brm import KernelBRM
from mixedac_pl.baselines.model import PlainModel
from mixedac_pl.baselines.network import PlainNetwork
from mixedac_pl.baselines.yardsticks import PDIS, SNPDIS, LoggedReturn, MeanReward
from mixedac_pl.estimates import Estimator

BASELINES: Mapping[str, type[Estimator]] = MappingProxyType(
    {
        "fqe": FQE,
        "network": PlainNetwork,
        "model": PlainModel,
        "kernel_brm": KernelBRM,
        "dual_dice": DualDICE,
        "gen_dice": GenDICE,
        "best_dice": BestDICE,
        "pdis": PDIS,
        "snpdis": SNPDIS,
        "dr": DoublyRobust,
        "logged_return": LoggedReturn,
        "mean_reward": MeanReward,
    }
)
