"""What must not change the default method's result, and what must scale it."""

import numpy as np
import pytest

from mixedac_pl.evaluation import evaluate
from tests.samples import shop


@pytest.fixture(scope="module")
def original():
    return evaluate(shop(), gamma=0.8)


def by_episode(result):
    return result.to_frame().set_index("episode")[["value", "low", "high", "support"]]


def saved(frame, path):
    writers = {
        ".csv": lambda: frame.to_csv(path, index=False),
        ".parquet": lambda: frame.to_parquet(path, index=False),
        ".jsonl": lambda: frame.to_json(path, orient="records", lines=True),
        ".xlsx": lambda: frame.to_excel(path, index=False),
    }
    writers[path.suffix]()
    return path


@pytest.mark.parametrize(("seed", "name"), list(enumerate(["log.csv", "log.parquet", "log.jsonl", "log.xlsx"])))
def test_row_order_column_order_episode_names_and_format_change_nothing(original, seed, name, tmp_path):
    random, log = np.random.default_rng(seed), shop()
    names = {old: f"id{new}" for old, new in zip(log.episode.unique(), random.permutation(1000), strict=False)}
    changed = log.assign(episode=log.episode.map(names)).iloc[random.permutation(len(log)), random.permutation(8)]

    result = evaluate(saved(changed, tmp_path / name), gamma=0.8)

    assert (result.value, *result.interval) == pytest.approx((original.value, *original.interval), rel=1e-9)
    assert list(by_episode(result).index) == list(changed.episode.unique())
    np.testing.assert_allclose(by_episode(result).loc[list(names.values())], by_episode(original), rtol=1e-9)
    assert [caution.code for caution in result.warnings] == [caution.code for caution in original.warnings]


@pytest.mark.parametrize("scale", [1e-9, -3.0, 1e12])
def test_scaling_the_rewards_scales_values_and_intervals(original, scale):
    result = evaluate(shop().assign(reward=lambda log: scale * log.reward), gamma=0.8)
    np.testing.assert_allclose(result.values / scale, original.values, rtol=1e-5)
    np.testing.assert_allclose(np.sort(result.intervals / scale), original.intervals, rtol=1e-5)
    np.testing.assert_allclose(np.sort(np.array(result.interval) / scale), original.interval, rtol=1e-5)
