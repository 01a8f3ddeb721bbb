"""Independent streams of random numbers, so that no log shares a draw with the values that score it."""

from enum import IntEnum

import numpy as np


class Stream(IntEnum):
    """What the numbers are for."""

    LOG = 0
    REFERENCE_STATES = 1
    REFERENCE_ROLLOUTS = 2
    START_ROLLOUTS = 3
    FIXED_GOAL = 4

    def generator(self, seed: int = 0, *position: int) -> np.random.Generator:
        """The generator for one seed, and for one ``position`` (an episode, a state) within it."""
        return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(self.value, *position)))
