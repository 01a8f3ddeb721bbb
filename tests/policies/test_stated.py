import numpy as np
import pandas as pd
import pytest
import torch
from torch import distributions as dist
from torch import nn
from torch.testing import assert_close

from mixedac_pl.errors import InputError
from mixedac_pl.logs import read_log
from mixedac_pl.policies import TargetScorer, UsualCare, WhereAvailable, attach_target, parse_target
from mixedac_pl.policies.scoring.ratios import require_ratios
from mixedac_pl.policies.specs import split_name
from mixedac_pl.policies.targets import describe_target

DOSES = ("0", "10", "20")


@pytest.fixture
def trial():
    """A prompt is sent with chance 0.4 where it can be. The reward repeats where that is, to tell the rows apart."""
    rng = np.random.default_rng(0)
    free = rng.random(120) < 0.6
    sent = free & (rng.random(120) < 0.4)
    return pd.DataFrame(
        {
            "episode": np.arange(120) // 4,
            "state_x": rng.normal(size=120),
            "state_free": np.where(free, "yes", "no"),
            "action": np.where(sent, "prompt", "none"),
            "reward": free * 1.0,
            "terminal": np.arange(120) % 4 == 3,
            "behavior_prob": np.where(free, np.where(sent, 0.4, 0.6), 1),
        }
    )


@pytest.mark.parametrize("target", ["uniform", "Uniform", parse_target("uniform")])
def test_uniform_is_every_action_alike_unless_one_has_that_name(make_log, target):
    assert_close(attach_target(make_log(DOSES), target)[0].target_probs, torch.full((120, 3), 1 / 3).double())
    assert attach_target(make_log(("other", "uniform")), target)[0].target_probs[0].tolist() == [0, 1]
    with pytest.raises(InputError, match=r"uniform .* continuous"):
        attach_target(make_log(None), target)


@pytest.mark.parametrize(
    "target", [{1}, b"1", [], ["a", "b"], {1: "half"}, np.ones((120, 2)), float("nan"), pd.Series([0, 1]), 1j]
)
def test_a_target_of_the_wrong_type_is_refused_by_name(make_log, target):
    with pytest.raises(InputError, match=r"^target is"):
        attach_target(make_log(), target)


@pytest.mark.parametrize(
    ("target", "known_everywhere"),
    [
        (WhereAvailable("prompt", "none"), False),
        (parse_target("prompt,otherwise=none"), False),
        (WhereAvailable("prompt", "none", "free"), True),
        (parse_target("prompt,otherwise=none,available=state_free"), True),
        (WhereAvailable("prompt", "none", lambda s: s["state_free"] > 0), True),
        (WhereAvailable("prompt", UsualCare(), "free"), False),
    ],
)
def test_an_action_is_taken_wherever_it_is_available(trial, target, known_everywhere):
    scorer = TargetScorer(log := read_log(trial), target)
    episodes = scorer(log.episodes)
    assert_close(episodes.target_probs[:, episodes.action_labels.index("prompt")], episodes.reward)
    assert scorer.check() == ()
    assert (scorer.policy is not None) == known_everywhere


@pytest.mark.parametrize("spelling", [{"yes": "yes", "no": "no"}, {"yes": 1, "no": 0}])
def test_availability_may_stand_outside_the_state_if_the_logger_is_known(trial, spelling):
    trial["reachable"] = trial.pop("state_free").map(spelling)
    target = parse_target("prompt,otherwise=none,available=reachable")
    episodes, _ = attach_target(read_log(trial), target)
    assert_close(episodes.target_probs[:, episodes.action_labels.index("prompt")], episodes.reward)
    with pytest.raises(InputError, match="part of the state"):
        attach_target(read_log(trial.drop(columns="behavior_prob")), target)


def test_the_refusal_for_no_overlap_suggests_a_target_that_works(trial):
    with pytest.raises(InputError, match="no overlap") as refusal:
        attach_target(read_log(trial), "prompt")
    assert str(refusal.value).endswith("--target prompt,otherwise=none.")


def test_a_chain_takes_the_first_action_that_is_available(make_log):
    logger = torch.tensor([[1, 0, 0], [0.5, 0.5, 0], [0.5, 0, 0.5]]).double().repeat(40, 1)
    episodes, _ = attach_target(make_log(DOSES, behavior_probs=logger), parse_target("20,otherwise=10,otherwise=0"))
    assert torch.equal(episodes.target_probs, torch.eye(3).double().repeat(40, 1))
    assert (episodes.last_target_probs.amax(1) == 1).all()


@pytest.mark.parametrize(
    "target",
    [
        lambda s, a: (a + 10).clip(0, 20),
        lambda s, a: min(a + 10, 20),
        lambda s, a: {"10": a == 0, "20": a > 0},
        UsualCare.shifted(10, bounds=(0, 20)),
        parse_target("shift:+10,bounds=0/20"),
        parse_target("replace:0=10,10=20"),
    ],
)
def test_a_changed_dose_has_a_ratio_only_where_the_logger_is_known(make_log, target):
    log = make_log(DOSES, terminal=torch.arange(30) < 5)
    episodes, policy = attach_target(log, target)
    assert policy is None
    assert torch.equal(episodes.target_probs.argmax(-1), (log.action + 1).clamp(max=2))
    assert (episodes.last_target_probs[~log.terminal, 0] == 0).all()
    with pytest.raises(InputError, match="behavior_prob_<action>"):
        require_ratios(episodes, "pdis")
    logger = torch.tensor([0.5, 0.3, 0.2]).double()
    log = make_log(DOSES, behavior_probs=logger.expand(120, -1), behavior_logprob=logger[log.action].log())
    assert_close(attach_target(log, target)[0].target_logprob.exp(), torch.tensor([0, 0.5, 0.5]).double()[log.action])


def test_a_change_that_leaves_the_logged_actions_is_not_made_and_is_reported(make_log):
    logger = torch.tensor([0.55, 0.4, 0.05]).double().expand(120, -1)
    scorer = TargetScorer(log := make_log(("0.1", "0.2", "0.3"), behavior_probs=logger), lambda s, a: a + 0.1)
    assert scorer(log).target_probs[0].tolist() == pytest.approx([0, 0.55, 0.45])
    assert "5.0%" in scorer.check()[0].message


@pytest.mark.parametrize("parts", [1, 2])
@pytest.mark.parametrize(
    "target",
    [
        lambda s, a: a + 0.1 * (s[:, :1] > 0),
        lambda s, a: (a.T + 0.1 * (s[:, 0] > 0)).T,
        lambda s, a: a + 0.1 if s[0] > 0 else a,
        lambda s, a: a + 0.1 if s["state_0"] > 0 else a,
        lambda s, a: dist.Normal(a.reshape(len(s), -1) + 0.1 * (s[:, :1] > 0), 0.2),
    ],
)
@pytest.mark.filterwarnings("ignore:The use of `x.T`")
def test_a_continuous_action_is_changed(make_log, target, parts):
    log = make_log(None, parts=parts, behavior_logprob=torch.zeros(120).double())
    episodes, policy = attach_target(log, target)
    assert policy is None
    assert episodes.target_logprob is None
    assert_close(episodes.target_draws.mean(1), log.action + 0.1 * (log.state[:, :1] > 0))
    assert episodes.last_target_draws.isfinite().all()


class Critic(nn.Module):
    def forward(self, state, action):
        return action


@pytest.mark.parametrize(
    ("labels", "target", "message"),
    [
        (DOSES, WhereAvailable(10, 0), "available=NAME"),
        (DOSES, WhereAvailable(10, 0, "state_0"), "must say yes or no"),
        (DOSES, WhereAvailable(10, 0, "free"), "part of the state"),
        (DOSES, WhereAvailable(10, 0, 1), "available is 1"),
        (None, WhereAvailable(1, 0), "continuous"),
        (DOSES, UsualCare.shifted(10), "33.3% .* bounds"),
        (("call", "wait"), UsualCare.shifted(1), "replace:OLD=NEW"),
        (("call", "wait"), UsualCare.replacing({"cal": "wait"}), "Did you mean 'call'"),
        (None, UsualCare.scaled([1, 2, 3]), "2 parts"),
        (None, UsualCare.shifted(50), "outside the range"),
        (None, Critic(), "failed on states"),
    ],
)
def test_faults_are_named(make_log, labels, target, message):
    with pytest.raises(InputError, match=message):
        attach_target(make_log(labels), target)


@pytest.mark.parametrize(
    ("spec", "words"),
    [
        ("a,otherwise=b", "a where it is available, otherwise b"),
        ("a,available=x,otherwise=b,otherwise=c", "a where x holds, otherwise b where it is available, otherwise c"),
        ("1,otherwise=0", "1 where it is available, otherwise 0"),
        ("scale:1.1,bounds=0/5", "the logger's action times 1.1, within 0 and 5"),
        ("replace:a=b", "the logger's action, with b in place of a"),
    ],
)
def test_specs_are_read_with_or_without_a_name(spec, words):
    assert describe_target(parse_target(spec)) == words
    assert split_name(spec) == (spec, spec)
    assert split_name(f"new={spec}") == ("new", spec)
