from dataclasses import fields

import numpy as np
import pandas as pd
import pytest
import torch

from mixedac_pl.errors import InputError
from mixedac_pl.logs import LogOptions, read_log


@pytest.fixture
def make_frame():
    """A clean log: odd episodes terminate, even ones are cut off."""

    def make(seed=0, episodes=8, steps=4, *, tabular=False):
        random, rows = np.random.default_rng(seed), episodes * steps
        episode, step = np.divmod(np.arange(rows), steps)
        return pd.DataFrame(
            {
                "episode": episode,
                "step": step,
                "state_x": np.zeros(rows) if tabular else random.normal(size=rows),
                "state_y": step * 1.0 if tabular else random.normal(size=rows) * 1000,
                "action": random.integers(2, size=rows),
                "reward": random.normal(size=rows),
                "terminal": ((step == steps - 1) & (episode % 2 == 1)).astype(int),
                "behavior_prob": random.choice([0.45, 0.55], rows),
                "target_prob": random.choice([0.375, 0.625], rows),
            }
        )

    return make


@pytest.fixture
def frame(make_frame):
    return make_frame()


@pytest.fixture
def same():
    """Assert that two logs, or two sets of episodes, are equal to the last bit."""

    def check(one, other, but=()):
        one, other = (getattr(log, "episodes", log) for log in (one, other))
        for name in {field.name for field in fields(one)} - set(but):
            left, right = getattr(one, name), getattr(other, name)
            if isinstance(left, torch.Tensor):
                torch.testing.assert_close(left, right, rtol=0, atol=0, equal_nan=True, msg=f"{name} differs")
            else:
                assert left == right, name

    return check


@pytest.fixture
def save(tmp_path):
    """Write a frame, text or bytes to a file."""

    def write(content, name="log.csv"):
        content = content.to_csv(index=False) if isinstance(content, pd.DataFrame) else content
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return write


@pytest.fixture
def refusal():
    """The message with which a log is refused."""

    def read(source, gamma=0.9, **options):
        with pytest.raises(InputError) as raised:
            read_log(source, LogOptions(**options), gamma=gamma)
        return str(raised.value)

    return read
