import numpy as np
import pandas as pd
import pytest
import torch

from mixedac_pl import read_log
from tests.logs.walks import start_ids


@pytest.fixture
def table():
    """Twelve episodes with their rows mixed. The first six have closing rows, and the others a bare last row."""
    random = np.random.default_rng(0)
    episode, step = np.indices((12, 4)).reshape(2, -1)
    columns = {
        "episode": episode,
        "step": step,
        "state_kind": random.choice(["a", "b"], 48),
        "state_x": random.normal(size=48),
        "action": random.choice(["go", "stay"], 48),
        "reward": random.normal(size=48),
        "region": [f"r{one}" for one in episode],
    }
    table = pd.DataFrame(columns)
    table.loc[(step == 3) & (episode < 6), ["action", "reward"]] = np.nan
    return table.sample(frac=1, random_state=0, ignore_index=True)


def test_a_part_is_like_a_log_of_those_episodes_alone(table):
    part = read_log(table).part(np.array([1, 2, 5, 7, 8, 11]))
    rows = table[table.episode.astype(str).isin(start_ids(part))]
    alone = read_log(rows)
    assert start_ids(part) == start_ids(alone)
    assert torch.equal(part.source.starts[part.start_order], alone.source.starts[alone.start_order])
    assert sorted(part.episodes.reward.tolist()) == sorted(rows.reward.dropna())
    assert part.episodes.group.tolist() == list(range(6))
    assert set(part.episodes.donor.tolist()) <= set(range(-1, 6))


def test_another_column_of_a_part_of_a_part_is_of_the_same_episodes(table):
    part = read_log(table).part(np.arange(2, 12)).part(np.arange(0, 10, 2))
    column, index = part.column("region"), torch.arange(5)
    first = column.select(index)[0][part.episodes.offset]
    assert [column.labels[int(at)] for at in first] == [f"r{name}" for name in part.episode_names(index)]


def test_a_parts_frame_holds_the_files_own_rows(table, tmp_path):
    table.to_csv(tmp_path / "log.csv", index=False, sep=";", decimal=",")
    part = read_log(tmp_path / "log.csv").part(np.arange(7))
    frame, rows = part.to_frame(), table[table.episode.astype(str).isin(start_ids(part))]
    pd.testing.assert_frame_equal(frame, rows, check_dtype=False)
    assert frame.episode.dtype == np.int64
