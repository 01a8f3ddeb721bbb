import itertools

import lightgbm
import numpy as np
import pandas as pd
import pytest

from mixedac_pl import LogOptions, read_log
from mixedac_pl.estimand import Estimand
from mixedac_pl.improvement.choice import LEARNERS
from mixedac_pl.improvement.leaves import Leaves
from mixedac_pl.improvement.policy import GreedyChoice
from mixedac_pl.improvement.rules import conditions
from mixedac_pl.improvement.steps import steps_of
from mixedac_pl.improvement.trees import rule_like, support_of
from mixedac_pl.logs import StateEncoder
from mixedac_pl.logs.encoder import StateColumn

ENCODER = StateEncoder(
    (StateColumn("kind", tuple("abcde")), StateColumn("x", fill=0.0), StateColumn("y")),
    ("kind", "x", "y"),
    ("0", "1", "2"),
)


def codes_of(rows, seed=0):
    random = np.random.default_rng(seed)
    x = np.where(random.random(rows) < 0.1, np.nan, random.normal(size=rows))
    return np.column_stack([random.choice(5, rows, p=[0.24] * 4 + [0.04]), x, random.uniform(0, 1000, rows)])


def feed(offset):
    """An advert earns 1 now and tires the reader, who then earns 2 less: it pays just if gamma is below 0.5."""
    random = np.random.default_rng(0)
    advert = random.integers(0, 2, (100, 10))
    tired = np.pad(advert, ((0, 0), (1, 0)))
    episode, step = np.indices(advert.shape)
    columns = {"episode": episode, "step": step, "state_tired": tired[:, :-1], "next_state_tired": tired[:, 1:]}
    columns |= {"action": advert, "reward": offset + advert - 2 * tired[:, :-1] + random.normal(0, 0.3, advert.shape)}
    return read_log(pd.DataFrame({name: cells.ravel() for name, cells in columns.items()}))


@pytest.mark.parametrize(
    ("name", "gamma", "offset"),
    [*((name, 0.0, 0) for name in ("network", "boosted trees")), *((name, 0.9, 1e6) for name in list(LEARNERS)[:3])],
)
def test_a_learner_finds_the_true_advantage(name, gamma, offset):
    values = LEARNERS[name](steps_of(feed(offset), Estimand(gamma=gamma), 0), 0)(np.array([[0.0], [1.0]]))
    assert np.diff(values)[:, 0] == pytest.approx([1 - 2 * gamma] * 2, abs=0.2)


def test_sampling_weights_decide_what_is_learned():
    """Action 1 earns +1 in three rows of four and -1 in the fourth, which stands for nine times as many."""
    action, is_rare = np.arange(800) % 2, np.arange(800) // 2 % 4 == 0
    table = pd.DataFrame({"state_x": 0, "action": action, "reward": action * (1 - 2 * is_rare), "w": 1 + 8 * is_rare})
    steps = steps_of(read_log(table, LogOptions(weight="w"), gamma=0), Estimand(gamma=0), 0)
    for name in ("network", "boosted trees", "linear model"):
        assert np.diff(LEARNERS[name](steps, 0)(np.zeros((1, 1)))).item() == pytest.approx(-0.5, abs=0.2)


def test_an_action_is_barred_just_where_the_logger_does_not_take_it():
    def possible(codes):
        return np.column_stack(
            [np.ones(len(codes), bool), codes[:, 0] != 4, (codes[:, 2] < 700) & ~np.isnan(codes[:, 1])]
        )

    codes, fresh = codes_of(4000), codes_of(4000, seed=1)
    action = (np.random.default_rng(2).random((4000, 3)) * possible(codes)).argmax(1)
    allowed = support_of(ENCODER, codes, action)(fresh)
    assert (allowed & ~possible(fresh)).mean() < 0.002
    assert (~allowed & possible(fresh)).mean() < 0.01

    def prefers_the_last(state):
        return np.tile([0.0, 1, 2], (len(state), 1))

    greedy = GreedyChoice([prefers_the_last], support_of(ENCODER, codes, action))
    for policy in (greedy, rule_like(greedy, ENCODER, codes, np.ones(4000), 3)):
        chosen = policy(fresh, ENCODER.expand(fresh).numpy())
        assert possible(fresh)[np.arange(4000), chosen].mean() > 0.99
        assert (chosen == 2).mean() == pytest.approx(0.63, abs=0.04)


def test_many_labels_do_not_bar_actions_by_chance():
    random, encoder = (
        np.random.default_rng(0),
        StateEncoder((StateColumn("zip", tuple(map(str, range(150)))),), ("zip",), ("0", "1")),
    )
    codes, action = random.integers(150, size=(600, 1)).astype(float), random.integers(2, size=600)
    assert support_of(encoder, codes, action)(codes).all()


def holds(condition, row):
    """Read a condition as a person would."""
    name = next(word for word in condition.split() if word in row)
    if pd.isna(row[name]):
        return condition.endswith(("(or missing)", " is missing"))
    if condition.endswith(" missing"):
        return " not " in condition
    if " is " in condition:
        return (f'"{row[name]}"' in condition) != (" is not " in condition)
    return eval(condition.partition(" (")[0], {}, row)


@pytest.mark.parametrize("seed", range(4))
def test_a_rules_words_say_what_it_does(seed):
    random, codes, fresh = np.random.default_rng(seed), codes_of(1500), codes_of(200, seed=1)
    weights = random.normal(size=(ENCODER.width, 3)) * np.array([1, 1, 1, 1, 1, 1, 4, 0])[:, None]
    waves = random.uniform(0, 6, 3)
    greedy = GreedyChoice(
        [lambda state: state @ weights + 2 * np.sin(state[:, -1:] / 150 + waves)],
        support_of(ENCODER, codes, np.arange(1500) % 3),
    )
    tree = rule_like(greedy, ENCODER, codes, np.ones(1500), 4)
    lines = [conditions(leaf, tree.bins, ENCODER) for leaf in tree.leaves]
    assert len(lines) > 3
    for row, leaf in zip(ENCODER.decode_codes(fresh).to_dict("records"), tree.leaf(fresh), strict=True):
        assert [at for at, line in enumerate(lines) if all(holds(one, row) for one in line)] == [leaf]


def test_one_split_of_labels_is_the_best_of_all_subsets():
    codes, lead = codes_of(2000), np.array([1.0, -2, 0.5, -1, 3])
    greedy = GreedyChoice(
        [lambda state: np.outer(state[:, :5] @ lead, [0, 1, 0])], support_of(ENCODER, codes, np.arange(2000) % 3)
    )
    chosen = rule_like(greedy, ENCODER, codes, np.ones(2000), 1)(codes, None)
    gains = lead[codes[:, 0].astype(int)]
    subsets = (np.array(picked)[codes[:, 0].astype(int)] for picked in itertools.product([0, 1], repeat=5))
    assert gains @ (chosen == 1) == max(gains @ subset for subset in subsets)


@pytest.mark.parametrize(("rows", "size"), [(0, 1.0), (700, 1.0), (5, 0.0)])
def test_all_actions_at_once_get_what_lightgbm_gives_for_each(rows, size):
    random, levels = np.random.default_rng(0), np.array([3, 0, 1, 4, 2])
    inputs = np.column_stack([random.normal(size=(2000, 2)).round(1), random.integers(5, size=2000)])
    target = size * np.sin(inputs[:, 0] * inputs[:, 2] + inputs[:, 1])
    booster = lightgbm.train({"num_leaves": 12, "verbose": -1}, lightgbm.Dataset(inputs, target), 30)
    each = [booster.predict(np.column_stack([inputs[:, :2], np.full(2000, level)]))[:rows] for level in levels]
    found = Leaves(booster.model_to_string(), levels)(inputs[:rows, :2])
    np.testing.assert_allclose(found, np.transpose(each), atol=1e-5)
