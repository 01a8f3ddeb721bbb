import json
import subprocess
import sys
from dataclasses import replace

import pytest
import torch
from lightning.pytorch import Trainer
from torch import distributions as dist
from torch.testing import assert_close

from mixedac_pl.datamodules.memory import InMemoryDataModule
from mixedac_pl.errors import InputError
from mixedac_pl.logs.episodes import Episodes
from mixedac_pl.modules.behavior.checks import logged_behavior_report
from mixedac_pl.modules.behavior.stacked import CrossFitBehavior, estimate_behavior
from mixedac_pl.modules.portable import describe, rebuild
from mixedac_pl.modules.training.runner import StageRunner, quiet_lightning
from mixedac_pl.policies import SquashedGaussian, SquashedGaussianMixture
from mixedac_pl.policies.distributions import ClippedNormal

ONE = torch.ones(2, dtype=torch.float64)


def softmax(logits):
    return dist.Categorical(logits=logits)


def normal(mean, std):
    return dist.Independent(dist.Normal(mean, std), 1)


def greedy(choice, epsilon):
    return dist.Categorical((1 - epsilon) * torch.eye(3).double()[choice] + epsilon / 3)


# Each gives a logger and a target.
PAIRS = {
    "linear": lambda s: (softmax(s[:, :3] / 2), softmax(s[:, 1:] / 2)),
    "constant": lambda s: (softmax(0 * s[:, :3] + torch.tensor([0, 0.5, -0.5])), greedy(s[:, :3].argmax(1), 0)),
    "curved": lambda s: (softmax(torch.stack([s[:, 0] * s[:, 1], 0 * s[:, 0]], 1)), softmax(0 * s[:, :2])),
    "explores around the target": lambda s: tuple(greedy((99 * s[:, 0]).long() % 3, e) for e in (0.4, 0)),
    "correlated": lambda s: (
        dist.MultivariateNormal(s[:, :2] / 3, torch.tensor([[1, 0.5], [0.5, 1]]).double()),
        normal(s[:, :2] / 4, 0.5),
    ),
    "clipped": lambda s: (
        ClippedNormal(s[:, :2] / 2, ONE, -ONE, ONE),
        ClippedNormal(s[:, :2] / 3, 0.7 * ONE, -ONE, ONE),
    ),
    "uniform": lambda s: (dist.Independent(dist.Uniform(0 * s[:, :2] - 1, 1), 1), SquashedGaussian(s[:, :2] / 4, 0.5)),
    "squashed mixture": lambda s: (
        SquashedGaussianMixture(0 * s[:, :2], s[:, None, :2].sin(), torch.tensor([[0.3], [1.0]]).double()),
        SquashedGaussian(s[:, :2].sin(), 0.3),
    ),
}


def simulate(pair, episodes=100, length=20, seed=0):
    torch.manual_seed(seed)
    state = torch.randn(episodes * length, 4, dtype=torch.float64)
    logger, target = PAIRS.get(pair, pair)(state)
    action = logger.sample()
    probs = [getattr(policy, "probs", None) for policy in (logger, target)]
    return Episodes(
        state=state,
        action=action,
        reward=state[:, 0],
        length=torch.full((episodes,), length),
        last_state=state[:episodes],
        terminal=torch.zeros(episodes, dtype=torch.bool),
        group=torch.arange(episodes),
        first_step=torch.zeros(episodes, dtype=torch.int64),
        action_labels=None if probs[0] is None else tuple(map(str, range(probs[0].shape[1]))),
        behavior_logprob=logger.log_prob(action),
        target_logprob=target.log_prob(action),
        behavior_probs=probs[0],
        target_probs=probs[1],
    )


def fitted(log, **options):
    model = CrossFitBehavior(**options)
    StageRunner().fit("behavior", model, InMemoryDataModule(log))
    return model


def ratio(log):
    return (log.target_logprob - log.behavior_logprob).exp()


def gap(report):
    return max(abs(row["predicted"] - row["observed"]) for row in report["calibration"])


def ratio_error(scored, log):
    """Leaving every ratio at 1 would score 1."""
    return (ratio(scored) - ratio(log)).abs().mean() / (ratio(log) - 1).abs().mean()


@pytest.mark.parametrize("pair", [name for name in PAIRS if name != "curved"])
def test_ratios_are_near_the_true_ones(pair):
    log = simulate(pair)
    scored, report, cautions = estimate_behavior(replace(log, behavior_logprob=None, behavior_probs=None))
    assert ratio_error(scored, log) < 0.3
    assert report["log_likelihood"] == pytest.approx(float(scored.behavior_logprob.mean()), abs=1e-4)
    assert report["log_likelihood"] == pytest.approx(float(log.behavior_logprob.mean()), abs=0.04)
    assert gap(report) < 0.08
    assert cautions == ()
    assert json.loads(json.dumps(report, allow_nan=False)) == report


def test_a_curved_logger_is_learned_better_from_more_steps():
    small, large = simulate("curved"), simulate("curved", episodes=1000)
    few, many = estimate_behavior(small), estimate_behavior(large)
    assert few.report["model"].startswith("network")
    assert ratio_error(many.episodes, large) < 0.7 * ratio_error(few.episodes, small) < 0.7


def test_the_report_tells_how_often_the_logger_acts_as_the_target():
    report = estimate_behavior(replace(simulate("explores around the target"), target_probs=None)).report
    assert report["target_share"] == pytest.approx(0.6, abs=0.05)
    assert gap(report) < 0.08


def test_discrete_probabilities_sum_to_one():
    log = simulate("explores around the target", episodes=20)
    model = fitted(log)
    each = [
        model.attach(replace(log, action=0 * log.action + a, target_logprob=log.target_probs[:, a].log()))
        for a in range(3)
    ]
    assert_close(sum(scored.behavior_logprob.exp() for scored in each), torch.ones_like(log.reward))


@pytest.mark.parametrize("kind", ["squashed", "clipped", "positive"])
def test_densities_integrate_to_one(kind):
    def policy(state, std):
        mean = state[:, :1].abs() / 2
        if kind == "positive":
            return dist.Independent(dist.LogNormal(mean - 3, std), 1)
        return (
            SquashedGaussian(mean, std) if kind == "squashed" else ClippedNormal(mean, std * ONE[:1], -ONE[0], ONE[0])
        )

    log = simulate(lambda s: (policy(s, 0.7), policy(s, 0.4)), episodes=50)
    model, grid = fitted(log), simulate("correlated", episodes=1, length=4000)
    action = torch.linspace(*((1e-6, 1) if kind == "positive" else (-1, 1)), 4000, dtype=torch.float64)[:, None]
    state = 0 * grid.state + 0.3
    grid = replace(grid, state=state, action=action, target_logprob=policy(state, 0.4).log_prob(action))
    density = model.attach(grid).behavior_logprob.exp()
    total = torch.trapezoid(density[1:-1], action[1:-1, 0]) + (density[0] + density[-1] if kind == "clipped" else 0)
    assert float(total) == pytest.approx(1, abs=0.01)


def test_an_episode_is_scored_by_models_that_did_not_see_it():
    """Each episode has a column and an action of its own, which a model that had seen it would learn."""
    log = simulate("curved", episodes=40)
    action = torch.randint(2, (40,))[log.episode]
    scored = estimate_behavior(replace(log, state=torch.eye(40).double()[log.episode], action=action)).episodes
    assert scored.behavior_logprob.exp().mean() < 0.6


@pytest.mark.parametrize("pair", ["linear", "correlated"])
def test_units_and_constant_columns_do_not_matter(pair):
    log = simulate(pair, episodes=40)
    state = torch.cat([log.state * log.state.new_tensor([1e20, 1e-20, 1, 1]), 0 * log.state[:, :1] + 1e20 / 3], 1)
    other = replace(log, state=state, last_state=state[:40])
    if not log.discrete:
        other = replace(other, action=log.action * log.state.new_tensor([1e20, 1e-20]))
    found, expected = (ratio(estimate_behavior(each).episodes) for each in (other, log))
    assert (found - expected).abs().mean() < 0.05


@pytest.mark.parametrize("pair", ["linear", "constant", "correlated", "clipped"])
@pytest.mark.parametrize(("episodes", "length"), [(20, 3), (2, 1), (3, 30)])
def test_tiny_logs_give_finite_probabilities(pair, episodes, length):
    scored, report, _ = estimate_behavior(simulate(pair, episodes, length))
    assert scored.behavior_logprob.isfinite().all()
    json.dumps(report, allow_nan=False)
    assert episodes == 2 or 0.5 < ratio(scored).mean() < 2


def test_a_single_action_is_certain_and_a_rare_one_is_possible():
    log = simulate(lambda s: (softmax(s[:, :1]), softmax(s[:, :1])), episodes=10)
    assert_close(estimate_behavior(log).episodes.behavior_logprob, 0 * log.reward, atol=1e-6, rtol=0)
    log = replace(simulate("curved", episodes=25), action=(torch.arange(500) == 7).long())
    assert 1e-4 < estimate_behavior(log).episodes.behavior_logprob[7].exp() < 0.02


def test_no_state_and_no_target_are_needed():
    log = simulate("constant")
    log = replace(log, state=0 * log.state, target_logprob=None, target_probs=None)
    assert_close(estimate_behavior(log).episodes.behavior_logprob, log.behavior_logprob, atol=0.15, rtol=0)


def test_one_episode_is_refused():
    with pytest.raises(InputError, match="at least 2 independent episodes"):
        estimate_behavior(simulate("linear", episodes=1))


def test_a_large_log_is_learned_from_a_sample():
    log, model = simulate("linear", episodes=10, length=2000), CrossFitBehavior(sample=2000)
    model.prepare(data := InMemoryDataModule(log))
    assert len(model._training.steps) == pytest.approx(2000, rel=0.05)
    StageRunner().fit("behavior", model, data)
    assert (log.behavior_logprob - model.attach(log).behavior_logprob).mean() < 0.02


@pytest.mark.parametrize("pair", ["curved", "uniform"])
def test_a_seed_a_plain_trainer_a_chunk_and_a_reload_change_nothing(pair):
    log = simulate(pair, episodes=40)
    expected = estimate_behavior(log).episodes
    model = CrossFitBehavior()
    with quiet_lightning():
        quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
        Trainer(accelerator="cpu", max_epochs=model.epochs, **quiet).fit(model, InMemoryDataModule(log))
    model = rebuild(describe(model), model.state_dict())
    for index in (torch.arange(40), torch.tensor([7, 3]), torch.arange(0)):
        assert_close(model.attach(log.select(index)).behavior_logprob, expected.select(index).behavior_logprob)


RANKS = """
import sys, torch
from mixedac_pl.logs.episodes import Episodes
from mixedac_pl.modules.behavior.stacked import estimate_behavior
from mixedac_pl.modules.training.runner import StageRunner
from mixedac_pl.ranks import Ranks

ranks = Ranks.launch(devices=2, strategy="ddp")
scored = estimate_behavior(Episodes(**torch.load("log.pt")), runner=StageRunner(ranks)).episodes
torch.save(scored.behavior_logprob, f"rank{ranks.rank}.pt")
ranks.gather(None)
"""


def test_two_ranks_match_one(tmp_path):
    log = simulate("curved", episodes=41)
    torch.save(dict(vars(log)), tmp_path / "log.pt")
    (tmp_path / "run.py").write_text(RANKS)
    subprocess.run([sys.executable, "run.py"], cwd=tmp_path, check=True, timeout=300)
    expected = estimate_behavior(log).episodes.behavior_logprob
    for rank in range(2):
        assert_close(torch.load(tmp_path / f"rank{rank}.pt"), expected)


def test_numbers_of_the_wrong_kind_are_pointed_out():
    log = simulate("correlated", episodes=10)
    levels = replace(log, action=log.action.round())
    assert [caution.code for caution in estimate_behavior(levels).cautions] == ["repeated_actions"]


@pytest.mark.parametrize(("pair", "columns"), [("linear", True), ("linear", False), ("curved", False)])
def test_logged_probabilities_are_calibrated_only_if_they_are_right(pair, columns):
    log = simulate(pair, episodes=500)
    probs = log.behavior_probs * torch.tensor([3, 1, 1])[: len(log.action_labels)]
    probs = probs / probs.sum(1, True)
    wrong = replace(log, behavior_probs=probs, behavior_logprob=dist.Categorical(probs).log_prob(log.action))
    right, wrong = (each if columns else replace(each, behavior_probs=None) for each in (log, wrong))
    assert gap(logged_behavior_report(right)) < 0.04
    assert gap(logged_behavior_report(wrong)) > 0.15


def test_a_stray_action_that_the_target_likes_gets_a_bounded_ratio():
    log = simulate("correlated")
    log.target_logprob.fill_(-50)
    log.action[5], log.target_logprob[5] = 30, 0
    assert ratio(estimate_behavior(log).episodes)[5] == pytest.approx(2000**0.5)


@pytest.mark.parametrize(
    "rule", [lambda column: greedy((column > 0).long(), 0), lambda column: normal(column[:, None], 1e-3)]
)
def test_a_logger_with_a_fixed_rule_is_pointed_out(rule):
    log = simulate(lambda s: (rule(s[:, 0]), rule(s[:, 1])), episodes=25)
    assert "logger_too_narrow" in [caution.code for caution in estimate_behavior(log).cautions]
