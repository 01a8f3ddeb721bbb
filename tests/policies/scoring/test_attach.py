import math
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from torch import distributions as dist
from torch import nn
from torch.testing import assert_close

from mixedac_pl.errors import InputError
from mixedac_pl.logs.episodes import Episodes
from mixedac_pl.policies import EpsilonGreedy, FunctionPolicy, GaussianSmoothing, TargetScorer, attach_target


def probs_of(log, target):
    return attach_target(log, target)[0].target_probs


def two_way(one):
    return torch.stack([1 - one, one], -1)


def scribbling(state):
    state *= 2
    return (state[:, 0] / 2).sigmoid()


@pytest.mark.parametrize(
    ("labels", "target", "expected"),
    [
        (("0", "1"), 1, [0, 1]),
        (("0", "1"), 0, [1, 0]),
        (("1", "0"), np.int64(1), [1, 0]),
        (("0", "1"), 1.0, [0, 1]),
        (("0", "1"), True, [0, 1]),
        (("no", "yes"), 1, [0, 1]),
        (("call", "wait"), "Wait", [0, 1]),
        (("call", "wait"), {"wait": 0.25, "call": 0.75}, [0.75, 0.25]),
        (("call", "wait"), {"wait": 0.25}, [0.75, 0.25]),
        (("a", "b", "c"), {"c": 0.5, "a": 0.5}, [0.5, 0, 0.5]),
        (("1", "10", "2"), [0.2, 0.3, 0.5], [0.2, 0.5, 0.3]),
        (("1", "-1"), torch.tensor([0.25, 0.75]), [0.75, 0.25]),
        (("0", "2"), [0.25, 0, 0.75], [0.25, 0.75]),
        (("0", "1"), dist.Bernoulli(0.25), [0.75, 0.25]),
        (("0", "1", "2"), dist.Binomial(2, 0.5), [0.25, 0.5, 0.25]),
        (("0",), [1.0], [1]),
    ],
)
def test_constants_find_their_labels(make_log, labels, target, expected):
    log = make_log(labels)
    episodes, policy = attach_target(log, target)
    expected = torch.tensor(expected).double()
    for found in (episodes.target_probs, episodes.last_target_probs, policy(log.state).probs):
        assert_close(found, expected.expand_as(found), atol=1e-6, rtol=0)
    assert_close(episodes.target_logprob, expected[log.action].log(), atol=1e-6, rtol=0)


@pytest.mark.parametrize("width", [1, 2, 5, 7])
@pytest.mark.parametrize(
    "target",
    [
        lambda s: two_way(s[:, 0].sigmoid()),
        lambda s: s[:, 0].sigmoid(),
        lambda s: s[:, :1].sigmoid(),
        lambda s: (s @ torch.eye(s.shape[1])[0]).sigmoid(),
        lambda s: 1 / (1 + np.exp(-s.astype(float)[:, 0])),
        lambda s: dist.Categorical(logits=torch.stack([0 * s[:, 0], s[:, 0]], -1)),
        lambda s: dist.OneHotCategorical(two_way(s[:, 0].sigmoid())),
        lambda s: dist.Bernoulli(logits=s[:, 0]),
        lambda s: dist.Independent(dist.Bernoulli(logits=s[:, :1]), 1),
        lambda s: {"1": s[:, 0].sigmoid(), "0": (-s[:, 0]).sigmoid()},
        lambda s: pd.DataFrame({1: s[:, 0].sigmoid(), 0: (-s[:, 0]).sigmoid()}),
        lambda s: [1 / (1 + math.exp(s[0])), 1 / (1 + math.exp(-s[0]))],
        lambda s: {1: 1 / (1 + math.exp(-s[0]))},
        lambda s: torch.stack([0 * s[..., 0], s[..., 0]], -1).softmax(0),
        scribbling,
    ],
)
def test_every_way_to_write_a_policy_agrees(make_log, target, width):
    log = make_log(width=width)
    expected = two_way(log.state[:, 0].sigmoid())
    assert_close(probs_of(log, target), expected, atol=1e-6, rtol=0)
    assert torch.equal(log.state, make_log(width=width).state)


@pytest.mark.parametrize(
    "target",
    [
        lambda s: np.where(s[:, 0] > 0, "go", "stay"),
        lambda s: "go" if s[0] > 0 else "stay",
        FunctionPolicy(lambda s: s[:, 0] > 0, actions=["stay", "go"]),
        FunctionPolicy(lambda s: two_way((s[:, 0] > 0).long()), actions=["stay", "go"]),
        EpsilonGreedy(lambda s: torch.stack([-s[:, 0], s[:, 0]], -1), actions=["stay", "go"]),
    ],
)
def test_deterministic_choices_follow_names(make_log, target):
    log = make_log(("go", "stay"))
    assert torch.equal(probs_of(log, target), two_way((log.state[:, 0] <= 0).double()))


def test_a_module_in_training_is_scored_without_dropout_and_left_as_it_was(make_log):
    log = make_log()
    network = nn.Sequential(nn.Linear(3, 8), nn.BatchNorm1d(8), nn.Dropout(), nn.Linear(8, 2), nn.Softmax(-1))
    network[0].eval()
    found = probs_of(log, network)
    assert [part.training for part in network] == [False, True, True, True, True]
    assert not found.requires_grad
    assert_close(found.float(), network.eval()(log.state.float()))


def test_a_classifier_brings_its_own_labels(make_log):
    classifier = SimpleNamespace(classes_=["wait", "call"], predict_proba=lambda s: np.tile([0.1, 0.9], (len(s), 1)))
    assert probs_of(make_log(("call", "wait")), classifier)[0].tolist() == [0.9, 0.1]


def test_epsilon_is_spread_over_the_available_actions(make_log):
    target = EpsilonGreedy(lambda s: torch.tensor([1.0, -torch.inf, 5.0]).expand(len(s), -1), 0.2)
    assert probs_of(make_log(("0", "1", "2")), target)[0].tolist() == pytest.approx([0.1, 0, 0.9])


def test_the_filler_after_a_terminal_step_never_reaches_the_policy(make_log):
    log = make_log(terminal=torch.ones(30, dtype=torch.bool), last_state=torch.full((30, 3), 1e9).double())
    episodes, _ = attach_target(log, lambda s: 0.5 + s[:, 0] / 10)
    assert episodes.last_target_probs.isfinite().all()


@pytest.mark.parametrize(
    ("labels", "target", "message"),
    [
        (("0", "1"), lambda s: s[:, :2], "softmax"),
        (("0", "1"), lambda s: s[:, :2].softmax(-1).log(), "softmax"),
        (("0", "1"), lambda s: s[:, :2].softmax(0), "different answers"),
        (("0", "1"), lambda s: torch.rand(len(s), 2).softmax(-1), "different answers"),
        (("0", "1"), lambda s: dist.Bernoulli(torch.rand(len(s))), "different answers"),
        (("0", "1"), lambda s: s[:, :2] * torch.nan, "nan"),
        (("0", "1"), lambda s: (s[:, :2].softmax(-1), s[:, 0]), "tuple"),
        (("0", "1"), lambda s: s[:, :2, None].softmax(1), "shape"),
        (("0", "1"), lambda s: None, "None"),
        (("0", "1"), lambda s: dist.Normal(s[:, 0], 1), "read as labels"),
        (("0", "1"), nn.Linear(5, 2), "failed on states"),
        (("0", "1"), nn.Linear, "instance"),
        (("0", "1"), object(), "Give an action"),
        (("0", "1"), {0: 0.5, 1: 0.6}, "sum to 1"),
        (("0", "1"), {1: 0.5, "1.0": 0.5}, "twice"),
        (("0", "1"), {7: 0.5}, "no action '7'"),
        (("0", "1"), 0.5, "never takes"),
        (("0", "1"), [0.3, 0.3, 0.4], r"40.0% .* never takes \('2'\)"),
        (("0", "1", "2"), [0.5, 0.5], "do not line up"),
        (("0", "1", "3"), [0.2, 0.3, 0.5], "do not line up"),
        (("0", "1", "2"), lambda s: s[:, 0].sigmoid(), "one number a state"),
        (("call", "wait"), lambda s: s[:, :2].softmax(-1), "order is unknown"),
        (("call", "wait"), "wiat", "Did you mean 'wait'"),
        (("0", "1"), None, "no target policy"),
        (None, lambda s: s, "3 numbers for each state"),
        (None, lambda s: s[:, :2] / 0, "takes the action"),
        (None, lambda s: s[:, :2] + 50, "outside the range"),
        (None, lambda s: dist.Normal(s[0, :2], 1), "one row for each"),
        (None, "wait", "read as continuous"),
        (None, lambda s: dist.Normal(s, 1), r"call for \[120, 2\]"),
        (None, lambda s: dist.Normal(s[:, 0], 1), r"call for \[120, 2\]"),
        (None, lambda s: dist.Categorical(logits=s), "read as continuous"),
        (None, lambda s: dist.Normal(s[:, :2] + 50, 1), "outside the range"),
        (None, lambda s: dist.Normal(s[:, :2], -1, validate_args=False), "distribution failed"),
    ],
)
def test_faults_are_named(make_log, labels, target, message):
    with pytest.raises(InputError, match=message):
        attach_target(make_log(labels), target)


def test_a_column_that_never_matches_is_refused(make_log):
    with pytest.raises(InputError, match="target_prob"):
        attach_target(make_log(target_logprob=torch.full((120,), -torch.inf).double()))


def test_actions_that_the_logger_bars_are_refused(make_log):
    probs = torch.tensor([[1.0, 0.0], [0.5, 0.5]]).double().repeat(60, 1)
    with pytest.raises(InputError, match=r"50.0% .* in those states \('1'\)"):
        attach_target(make_log(behavior_probs=probs), 1)


def test_a_little_mass_on_an_unlogged_action_is_spread_and_reported(make_log):
    log = make_log(("0", "2"))
    scorer = TargetScorer(log, [0.24, 0.04, 0.72])
    assert scorer(log).target_probs[0].tolist() == pytest.approx([0.25, 0.75])
    (caution,) = scorer.check()
    assert caution.code == "unlogged_actions"
    assert "4.0%" in caution.message


def test_actions_unseen_by_chance_are_not_refused(make_log):
    labels = tuple(map(str, range(120)))
    scorer = TargetScorer(log := make_log(labels, behavior_logprob=torch.full((120,), 0.005).log()), [0.005] * 200)
    scorer(log)
    assert "40.0%" in scorer.check()[-1].message


@pytest.mark.parametrize("labels", [("0", "1"), None])
def test_chunks_give_the_whole(make_log, labels):
    log = make_log(labels)
    target = (lambda s: s[:, 0].sigmoid()) if labels else (lambda s: dist.Normal(s[:, :2] / 9, 0.5))
    scorer = TargetScorer(log, target)
    chunks = [scorer(log.select(index)) for index in torch.arange(30).split([1, 0, 9, 20])]
    assert_close(Episodes.concatenate(chunks).target_logprob, attach_target(log, target)[0].target_logprob)
    assert scorer.check() == ()


def test_overlap_is_judged_over_all_ranks(make_log):
    log = make_log(action=(torch.arange(120) >= 60).long())
    first, second, shared = TargetScorer(log, 1), TargetScorer(log, 1), []
    first.select(torch.arange(15))
    second.select(torch.arange(15, 30))
    with pytest.raises(InputError, match="no overlap"):
        first.check()
    second.check(lambda mine: shared.append(mine) or shared)
    assert first.check(lambda mine: [mine, *shared]) == ()


@pytest.mark.parametrize("parts", [1, 2])
@pytest.mark.parametrize(
    "around",
    [
        lambda mean: dist.Normal(mean, 0.5),
        lambda mean: dist.Normal(mean.squeeze(-1), 0.5),
        lambda mean: dist.Independent(dist.Normal(mean.float(), 0.5), 1),
        lambda mean: dist.MultivariateNormal(mean.float(), 0.25 * torch.eye(mean.shape[1])),
    ],
)
def test_normal_densities_sum_over_the_parts(make_log, around, parts):
    log = make_log(None, parts=parts)
    episodes, policy = attach_target(log, lambda s: around(s[:, :parts]))
    expected = stats.norm.logpdf(log.action, log.state[:, :parts], 0.5).sum(-1)
    assert episodes.target_logprob.numpy() == pytest.approx(expected, rel=1e-5)
    draws = policy(log.state).sample((5,))
    assert (draws.shape, draws.dtype) == ((5, 120, parts), torch.float64)
    assert policy(log.state).log_prob(draws).shape == (5, 120)


def test_actions_off_the_support_have_no_density(make_log):
    log = make_log(None)
    episodes, policy = attach_target(log, dist.Uniform(-torch.ones(2), torch.ones(2)))
    assert_close(episodes.target_logprob.exp(), (log.action.abs() < 1).all(-1).double() / 4)
    assert len(policy(log.state).sample().unique()) == 240


def test_smoothing_puts_the_clipped_mass_on_the_bounds(make_log):
    log = make_log(None, action=make_log(None).action.clamp(-1, 1))
    episodes, _ = attach_target(log, GaussianSmoothing(lambda s: s[:, :2].numpy(), [0.5, 1], bounds=(-1, 1)))
    normal = stats.norm(log.state[:, :2], [0.5, 1])
    chance = np.select([log.action == -1, log.action == 1], [normal.cdf(-1), normal.sf(1)], normal.pdf(log.action))
    assert episodes.target_logprob.numpy() == pytest.approx(np.log(chance).sum(-1))


def test_scoring_leaves_the_random_stream_alone(make_log):
    before = torch.get_rng_state()
    attach_target(make_log(None), lambda s: dist.Normal(s[:, :2], 1))
    assert torch.equal(before, torch.get_rng_state())


def test_a_clipped_log_calls_for_a_clipped_target(make_log):
    log = make_log(None, action=make_log(None).action.clamp(-1, 1))

    def codes(log, target):
        scorer = TargetScorer(log, target)
        return scorer(log), [caution.code for caution in scorer.check()]

    def normal(state):
        return dist.Normal(state[:, :2], 0.5)

    assert codes(log, normal)[1] == ["clipped_actions"]
    scored, found = codes(log, FunctionPolicy(normal, bounds=(-1, 1)))
    assert found == []
    smoothed = attach_target(log, GaussianSmoothing(lambda s: s[:, :2], 0.5, bounds=(-1, 1)))[0]
    assert_close(scored.target_logprob, smoothed.target_logprob)
    assert codes(replace(scored, target_draws=None), None)[1] == ["clipped_actions"]
