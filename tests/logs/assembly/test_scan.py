import tracemalloc

import numpy as np
import pytest
import torch

from mixedac_pl.errors import InputError
from mixedac_pl.logs import LogOptions, Shard, open_log, read_log, table
from mixedac_pl.logs.assembly import hot_deck, store
from mixedac_pl.logs.formats import delimited
from tests.logs.walks import start_ids

IMPUTE = LogOptions(impute=True)


@pytest.fixture(autouse=True)
def _small_batches(monkeypatch):
    monkeypatch.setattr(table, "BATCH_CELLS", 16 * 37)
    monkeypatch.setattr(store, "PART_BYTES", 5000)
    monkeypatch.setattr(delimited, "MAX_LINE_BYTES", 3000)


@pytest.fixture
def awkward(make_frame):
    """With gaps, missing states, and a category and an action that appear only near the end."""
    frame = make_frame(episodes=30, steps=7).sample(frac=0.97, random_state=0).sort_index()
    late = frame.episode > 26
    return frame.assign(
        state_kind=np.where(late, "a", "b"),
        action=frame.action - late,
        state_x=frame.state_x.mask(frame.index % 50 == 9),
    )


LAYOUTS = {
    "grouped": lambda f: f,
    "shuffled": lambda f: f.sample(frac=1, random_state=0),
    "by time": lambda f: f.sort_values("step"),
    "without ids": lambda f: f.assign(timeout=f.episode != f.episode.shift(-1)).drop(columns="episode"),
    "one episode": lambda f: f.assign(episode=0, step=range(len(f)), terminal=0),
}


def saved(frame, path):
    frame.to_csv(path, index=False) if path.suffix == ".csv" else frame.to_parquet(path, row_group_size=20)
    return path


@pytest.mark.parametrize("name", ["log.csv", "log.parquet"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_streams_and_ranks_give_the_episodes_of_one_reader_in_memory(layout, name, awkward, tmp_path, same):
    path = saved(LAYOUTS[layout](awkward), tmp_path / name)
    whole = read_log(path, IMPUTE)
    with open_log(path, IMPUTE, stream=True) as streamed:
        same(streamed, whole)
        same(streamed.source.select(torch.arange(0)), whole.episodes.select(torch.arange(0)))

    logs = [open_log(path, IMPUTE, shard=Shard(rank, 2), stream=True) for rank in range(2)]
    assert (sum(log.source.owned.int() for log in logs) == 1).all()
    for log in logs:
        owned = log.source.owned.nonzero().flatten()
        same(log.source.select(owned.flip(0)), whole.episodes.select(owned.flip(0)))
        assert torch.equal(log.source.starts, whole.episodes.starts)
        assert torch.equal(torch.isin(log.source.group, log.source.group[owned]), log.source.owned)
        assert (log.summary, log.encoder, start_ids(log)) == (whole.summary, whole.encoder, start_ids(whole))


def test_bad_input_on_one_rank_is_raised_on_the_others():
    with pytest.raises(InputError, match="on rank 1"):
        Shard(0, 2, lambda own: [own, InputError("on rank 1")]).together(lambda: "fine")


@pytest.mark.parametrize("layout", ["grouped", "shuffled"])
def test_memory_does_not_grow_with_the_rows(layout, make_frame, tmp_path, monkeypatch):
    monkeypatch.setattr(table, "BATCH_CELLS", 16 * 2000)
    monkeypatch.setattr(store, "PART_BYTES", 200_000)
    monkeypatch.setattr(hot_deck, "_MOST_DONORS", 1000)

    def peak(episodes):
        LAYOUTS[layout](make_frame(episodes=episodes, steps=500)).to_parquet(tmp_path / "log.parquet")
        tracemalloc.start()
        open_log(tmp_path / "log.parquet", stream=True).close()
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    assert peak(80) < 1.5 * peak(12)
