import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import torch

from mixedac_pl.logs import LogOptions, Query, open_log, read_log
from mixedac_pl.logs.assembly.fingerprint import sort_order
from mixedac_pl.logs.parsing.vocabulary import Ids
from mixedac_pl.logs.table import Batch, MemoryTable


@pytest.fixture
def log(frame):
    frame = frame.assign(state_kind=["a", "b", None, "c"] * 8, state_x=frame.state_x.mask(frame.episode == 2))
    return read_log(frame.assign(state_y=range(32)), LogOptions(impute=True))


def test_codes_stand_for_the_encoded_states(log):
    source, encoder, episodes = log.source, log.encoder, log.episodes
    assert torch.equal(encoder.expand(source.start_codes), episodes.starts)
    assert torch.equal(encoder.expand(source.step_codes), episodes.state)
    np.testing.assert_array_equal(encoder.compress(episodes.state), source.step_codes)
    assert source.step_rows.tolist() == encoder.decode_codes(source.step_codes).state_y.tolist()
    assert log.episode_names(episodes.episode).tolist() == [str(row // 4) for row in source.step_rows]


def test_a_query_of_codes_is_expanded_only_on_demand(log):
    dense = Query(log.episodes.state, torch.rand(28, 1, 2))
    coded = pickle.loads(pickle.dumps(Query.from_codes(log.source.step_codes, log.encoder, dense.history)))
    pd.testing.assert_frame_equal(log.encoder.decode_codes(coded.codes), log.encoder.decode(dense.states))
    for name in ("states", "history"):
        assert torch.equal(torch.cat([getattr(part, name) for part in coded.chunks(5)]), getattr(dense, name))
    assert (len(coded), "states" in vars(coded)) == (32, False)
    assert torch.equal(coded.states, dense.states)


@pytest.mark.parametrize("wide", ["state", "action"])
def test_a_small_table_that_is_large_once_encoded_is_streamed_and_never_expanded(wide):
    many = [f"item {row % 1000}" for row in range(20_000)]
    table = pd.DataFrame({"state": "a", "action": "item 0", "reward": 1.0, "target_action": "item 0"} | {wide: many})
    tracemalloc.start()
    log = open_log(table, gamma=0)
    codes, peak = log.source.start_codes, tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert log.streamed
    assert codes.shape == (20_000, 1)
    assert peak < 20_000 * 1000 * 8 / 5
    assert 8 * 1000 * log.chunk_steps <= 2**26


@pytest.mark.parametrize("seed", range(3))
def test_the_quick_sort_is_a_lexical_one(seed):
    key, *ties = np.random.default_rng(seed).integers([[150], [2], [3]], size=(3, 200))
    assert sort_order(key, ties).tolist() == np.lexsort((*ties, key)).tolist()


@pytest.mark.parametrize("spell", [int, float, "{:03}".format, "id {}".format])
def test_ids_are_numbered_in_the_order_in_which_they_appear(spell):
    numbers = np.random.default_rng(0).integers(12, size=90) + np.r_[0:60, 0:30] // 2
    table, ids = MemoryTable("the log", []), Ids()
    parts = [pa.array([spell(number) for number in part.tolist()]) for part in np.split(numbers, 15)]
    codes = [ids.read(Batch(table, {"id": part}, np.arange(6)), "id") for part in parts]
    assert np.concatenate(codes).tolist() == pd.factorize(numbers)[0].tolist()
