"""Problems of the kinds that users bring, each with a difficulty of its own."""

from collections.abc import Mapping
from types import MappingProxyType

from mixedac_pl.envs.suite.base import SETTINGS, SuiteProblem
from mixedac_pl.envs.suite.coded import Segments, Ward
from mixedac_pl.envs.suite.commerce import Clicks, Subscribers, Thresholds
from mixedac_pl.envs.suite.health import Doses, RareEvents, Traits, Visits
from mixedac_pl.envs.suite.hopper import Hopper
from mixedac_pl.envs.suite.machines import Controller, Distractors, NoisyController, Wear
from mixedac_pl.envs.suite.swing_up import SwingUp

__all__ = [
    "SETTINGS",
    "SUITE",
    "Clicks",
    "Controller",
    "Distractors",
    "Doses",
    "Hopper",
    "NoisyController",
    "RareEvents",
    "Segments",
    "Subscribers",
    "SuiteProblem",
    "SwingUp",
    "Thresholds",
    "Traits",
    "Visits",
    "Ward",
    "Wear",
]

SUITE: Mapping[str, type[SuiteProblem]] = MappingProxyType(
    {
        "visits": Visits,
        "doses": Doses,
        "controller": Controller,
        "noisy_controller": NoisyController,
        "subscribers": Subscribers,
        "wear": Wear,
        "traits": Traits,
        "clicks": Clicks,
        "distractors": Distractors,
        "thresholds": Thresholds,
        "rare_events": RareEvents,
        "hopper": Hopper,
        "swing_up": SwingUp,
        "ward": Ward,
        "segments": Segments,
    }
)
