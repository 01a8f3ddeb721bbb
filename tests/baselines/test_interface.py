from dataclasses import replace

import pandas as pd
import pytest
import torch

import mixedac_pl
from mixedac_pl.baselines import BASELINES, FQE, PDIS, SNPDIS, BestDICE, DoublyRobust, DualDICE, GenDICE, KernelBRM
from mixedac_pl.baselines.networks import ActionNetwork
from mixedac_pl.baselines.transitions import Choices
from mixedac_pl.errors import InputError
from mixedac_pl.modules import DynamicsModule
from mixedac_pl.modules.portable import describe, rebuild

BRIEF_FQE = FQE(hidden=8, iterations=2, steps=2, batch_size=16)
BRIEF = {name: kind() for name, kind in BASELINES.items()} | {
    "fqe": BRIEF_FQE,
    "network": BASELINES["network"](updates=3),
    "model": BASELINES["model"](DynamicsModule(hidden=4, steps=3)),
    "dr": DoublyRobust(BRIEF_FQE),
    **{kind.name: kind(updates=3, batch_size=16) for kind in (DualDICE, GenDICE, BestDICE)},
}
NEED_THE_DISTRIBUTION = ["fqe", "dr", "dual_dice", "gen_dice", "best_dice"]


@pytest.mark.parametrize("name", BRIEF)
def test_every_baseline_runs_on_a_table(name, chain, first):
    log = first(chain.task, 30).episodes
    columns = {"episode": log.episode, "state_x": log.state.argmax(1), "action": log.action, "reward": log.reward}
    columns |= {"terminal": log.is_terminal, "behavior_prob": log.behavior_logprob.exp()}
    table = pd.DataFrame({key: column.numpy() for key, column in columns.items()})
    table["target_prob"] = log.target_logprob.exp().numpy()
    values = [
        mixedac_pl.evaluate(table.assign(reward=table.reward * k), 0.7, method=BRIEF[name]).value for k in (1, 1e6)
    ]
    assert values[1] == pytest.approx(1e6 * values[0], rel=1e-4) != 0


@pytest.mark.parametrize("name", NEED_THE_DISTRIBUTION)
def test_a_seed_fixes_the_result_and_spares_the_global_generator(name, drift, first):
    task, before = first(drift.task, 10), torch.get_rng_state()
    same, again, other = (BRIEF[name].estimate(replace(task, seed=seed)).value for seed in (1, 1, 2))
    assert same == again != other
    assert torch.equal(torch.get_rng_state(), before)


@pytest.mark.parametrize("name", NEED_THE_DISTRIBUTION)
def test_the_logged_density_alone_is_not_enough(name, drift, first):
    with pytest.raises(InputError, match=f"{name} needs the target's whole distribution"):
        BRIEF[name].estimate(replace(first(drift.task, 10), target=None))


@pytest.mark.parametrize("name", NEED_THE_DISTRIBUTION)
def test_columns_serve_as_well_as_the_policy(name, chain):
    ended = chain.task.episodes.terminal.nonzero()[:20, 0]
    task = replace(chain.task, episodes=chain.task.episodes.select(ended))
    assert BRIEF[name].estimate(replace(task, target=None)).value == pytest.approx(BRIEF[name].estimate(task).value)


@pytest.mark.parametrize("name", ["fqe", "best_dice"])
def test_columns_do_not_tell_the_target_at_a_query(name, chain, first):
    with pytest.raises(InputError, match="at the query states"):
        BRIEF[name].estimate(replace(first(chain.task, 10), target=None, query=chain.states))


@pytest.mark.parametrize("name", ["pdis", "snpdis", "dr", "logged_return"])
def test_sums_along_episodes_refuse_a_query(name, chain):
    with pytest.raises(InputError, match="only the states in which logged episodes start"):
        BRIEF[name].estimate(replace(chain.task, query=chain.states))


@pytest.mark.parametrize("name", BRIEF)
def test_gamma_may_be_0_and_is_refused_at_1_only_where_it_divides(name, chain, first):
    task = first(chain.task, 20)
    assert abs(BRIEF[name].estimate(replace(task, gamma=0.0)).value) < 10
    if "dice" in name or name == "mean_reward":
        with pytest.raises(InputError, match="gamma below 1"):
            BRIEF[name].estimate(replace(task, gamma=1.0))
    else:
        assert abs(BRIEF[name].estimate(replace(task, gamma=1.0)).value) < 100


def test_kernel_brm_minimizes_its_loss_over_beta(drift, first):
    task, ridge = replace(first(drift.task, 3), query=drift.states), 1e-3
    log, n = task.episodes, task.episodes.steps
    estimate = KernelBRM(ridge).estimate(task)

    def kernel(states):
        return torch.exp(-((states - log.state.T) ** 2) / (2 * torch.pdist(log.state).median() ** 2))

    ratio = (log.target_logprob - log.behavior_logprob).exp()
    ratio, gram = ratio / ratio.mean(), kernel(log.state)
    slope = gram - task.gamma * ratio[:, None] * kernel(log.next_state)
    # As one least-squares problem, because the normal equations of so smooth a kernel lose too many digits.
    spectrum, basis = torch.linalg.eigh(gram)
    root = spectrum.clamp(min=0).sqrt()[:, None] * basis.T
    design = torch.cat([root @ slope / n, ridge**0.5 * root])
    beta = torch.linalg.pinv(design, rtol=1e-7)[:, :n] @ root @ (ratio * log.reward) / n
    torch.testing.assert_close(estimate.prediction.values, kernel(drift.states) @ beta, rtol=1e-4, atol=1e-5)


def test_kernel_brm_refuses_a_gram_matrix_that_will_not_fit(drift):
    with pytest.raises(InputError, match="Gram matrix of 20,000 steps"):
        KernelBRM().estimate(drift.task)


def test_fqe_on_the_way_to_more_iterations_equals_a_shorter_run(drift, first):
    task = first(drift.task, 10)
    assert BRIEF_FQE.path(task, [2, 4])[0].value == BRIEF_FQE.estimate(task).value
    assert [caution.code for caution in BRIEF_FQE.estimate(task).warnings] == ["few_iterations"]


@pytest.mark.parametrize("name", ["fqe", "kernel_brm"])
def test_a_stored_model_predicts_the_same(name, chain, first):
    estimate = BRIEF[name].estimate(replace(first(chain.task, 20), query=chain.states))
    loaded = rebuild(describe(estimate.model), estimate.model.state_dict())
    if name == "fqe":
        with pytest.raises(InputError, match="not saved with it"):
            loaded.predict(chain.states)
        loaded.target = chain.task.target
    assert torch.equal(loaded.predict(chain.states).values, estimate.prediction.values)


def test_the_expectation_is_the_weighted_sum_over_actions():
    torch.manual_seed(0)
    network, choices = (
        ActionNetwork(3, 2, [5, 4]),
        Choices(torch.randn(700, 3), torch.randn(700, 4, 2), torch.rand(700, 4)),
    )
    expected = sum(choices.weight[:, k] * network(choices.state, choices.action[:, k]) for k in range(4))
    torch.testing.assert_close(network.evaluate(choices), expected)


def test_pieces_after_a_gap_are_not_taken_for_starts(chain, first):
    with_pieces = first(chain.task, 40, first_step=(torch.arange(40) >= 30).long())
    assert SNPDIS().estimate(with_pieces).value == pytest.approx(SNPDIS().estimate(first(chain.task, 30)).value)


def test_a_log_that_stops_early_or_strays_from_the_target_is_flagged(drift, first):
    task = first(drift.task, 50)
    strays = first(task, 50, target_logprob=torch.where(task.episodes.action[:, 0] > 1, 0, -torch.inf).double())
    assert [caution.code for caution in PDIS().estimate(strays).warnings] == ["weak_overlap"]
    assert "cut_short" in [caution.code for caution in PDIS().estimate(replace(task, gamma=0.95)).warnings]
    assert not PDIS().estimate(first(drift.task, 500)).warnings


@pytest.mark.parametrize("build", [lambda: FQE(steps=0), lambda: KernelBRM(ridge=-1), lambda: GenDICE(updates=0)])
def test_settings_that_make_no_sense_are_refused(build):
    with pytest.raises(InputError, match="above 0"):
        build()
