import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest

from mixedac_pl.envs.cache import Piece, gather


@pytest.fixture(autouse=True)
def _empty_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("MIXEDAC_CACHE", str(tmp_path / "cache"))


def counting_pieces(calls, count, *, fail_at=None):
    def compute(index):
        if index == fail_at:
            raise KeyboardInterrupt
        calls.append(index)
        time.sleep(0.01)  # Gives a rival the chance to ask for the same piece.
        return {"index": np.array([index])}

    return [Piece.keyed("test", {"index": index}, partial(compute, index)) for index in range(count)]


def test_an_interrupted_run_resumes_where_it_stopped():
    calls = []
    with pytest.raises(KeyboardInterrupt):
        gather(counting_pieces(calls, 4, fail_at=2), "", workers=1)
    assert gather(counting_pieces(calls, 4), "", workers=1)["index"].tolist() == calls == [0, 1, 2, 3]


@pytest.mark.parametrize("kept", [0, 3, 100])
def test_a_damaged_piece_is_computed_again(kept):
    calls = []
    pieces = counting_pieces(calls, 3)
    gather(pieces, "", workers=1)
    pieces[1].path.write_bytes(pieces[1].path.read_bytes()[:kept])
    assert gather(pieces, "", workers=1)["index"].tolist() == [0, 1, 2]
    assert calls == [0, 1, 2, 1]


def test_rivals_compute_each_piece_once():
    calls = []
    with ThreadPoolExecutor(3) as pool:
        results = list(pool.map(lambda _: gather(counting_pieces(calls, 4), "", workers=1), range(3)))
    assert [result["index"].tolist() for result in results] == [[0, 1, 2, 3]] * 3
    assert sorted(calls) == [0, 1, 2, 3]


def test_workers_store_their_pieces_and_keep_the_order():
    pieces = [Piece.keyed("test", {"index": index}, partial(dict, index=np.array([index]))) for index in range(5)]
    assert gather(pieces, "", workers=2)["index"].tolist() == [0, 1, 2, 3, 4]
    assert all(piece.load() for piece in pieces)


def test_a_cache_that_cannot_be_written_costs_a_warning_and_not_the_result(tmp_path):
    (tmp_path / "cache").write_text("a file is in the way")
    with pytest.warns(UserWarning, match="MIXEDAC_CACHE"):
        assert gather(counting_pieces([], 2), "", workers=1)["index"].tolist() == [0, 1]
