import pytest
import torch

from mixedac_pl.logs.episodes import Episodes


@pytest.fixture
def make_log():
    """Episodes of four steps. Discrete actions are uniform over ``labels``; continuous ones are standard normal."""

    def make(labels=("0", "1"), *, episodes=30, width=3, parts=2, **fields):
        generator = torch.Generator().manual_seed(0)
        steps = 4 * episodes
        normal = lambda *shape: torch.randn(shape, generator=generator, dtype=torch.float64)  # noqa: E731
        defaults = {
            "state": normal(steps, width),
            "action": normal(steps, parts) if labels is None else torch.arange(steps) % len(labels),
            "reward": normal(steps),
            "length": torch.full((episodes,), 4),
            "last_state": normal(episodes, width),
            "terminal": torch.zeros(episodes, dtype=torch.bool),
            "group": torch.arange(episodes),
            "first_step": torch.zeros(episodes, dtype=torch.int64),
            "action_labels": labels,
        }
        return Episodes(**defaults | fields)

    return make
