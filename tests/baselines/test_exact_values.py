from dataclasses import replace

import pytest
import torch
from torch.distributions import Categorical

from mixedac_pl import Episodes, Task
from mixedac_pl.baselines import (
    FQE,
    PDIS,
    SNPDIS,
    BestDICE,
    DoublyRobust,
    DualDICE,
    GenDICE,
    KernelBRM,
    LoggedReturn,
    MeanReward,
)
from mixedac_pl.baselines.dice import Terms, _absorb, queried_choices, transitions_of
from mixedac_pl.baselines.networks import as_taken

SMALL_FQE = FQE(hidden=32, lr=3e-3, iterations=16, steps=15, batch_size=512, action_samples=32)


def share_of_gap(value, solved):
    return abs(value - solved.start_value) / abs(solved.start_value - solved.logger_value)


def test_fqe_finds_each_value(solved):
    estimate = replace(SMALL_FQE, action_samples=128).estimate(replace(solved.task, query=solved.states))
    assert estimate.prediction.values.tolist() == pytest.approx(solved.values.tolist(), abs=0.25)


def test_a_next_state_far_beyond_the_log_does_not_blow_fqe_up():
    state, ones = torch.tensor([[0.0], [1.0], [2.0]], dtype=torch.float64), torch.ones(3, dtype=torch.long)
    # States 0 and 1 stay where they are, and state 2 leaves the log. The reward is the state.
    last = state.new_tensor([[0.0], [1.0], [50.0]])
    log = Episodes(state, 0 * ones, state[:, 0], ones, last, ones == 0, torch.arange(3), 0 * ones, ("go",))
    task = Task(log, 0.5, state[:2], target=lambda state: Categorical(state.new_ones(len(state), 1)))
    fqe = replace(SMALL_FQE, lr=0.01, steps=40)
    assert fqe.estimate(task).prediction.values.tolist() == pytest.approx([0, 2], abs=0.1)
    assert abs(replace(fqe, bounded=False).estimate(task).value) > 100


def test_kernel_brm_finds_each_value(solved, first):
    estimate = KernelBRM(ridge=1e-7).estimate(replace(first(solved.task, 300), query=solved.states))
    assert estimate.prediction.values.tolist() == pytest.approx(solved.values.tolist(), abs=0.3)


@pytest.mark.parametrize("kind", [DualDICE, GenDICE, BestDICE])
def test_the_true_ratio_is_the_saddle_point_of_each_dice_objective(kind):
    torch.manual_seed(0)
    gamma, (logged, start, reward) = 0.8, torch.rand(3, 5, dtype=torch.float64).softmax(1)
    moves = torch.rand(5, 5, dtype=torch.float64).softmax(1)
    ahead = torch.linalg.inv(torch.eye(5) - gamma * moves)
    ratio = (1 - gamma) * start @ ahead / logged
    primal = {DualDICE: ahead @ ratio**2, GenDICE: 0 * ratio, BestDICE: ahead @ (reward - ratio)}[kind]

    def steepest_slope(ratio):
        value, output = primal.clone().requires_grad_(), (ratio if kind is DualDICE else ratio.sqrt()).requires_grad_()
        multiplier, flow = torch.zeros((), dtype=torch.float64, requires_grad=True), gamma * moves @ value - value
        terms = Terms(logged, kind()._ratio(output), reward, value, flow, (1 - gamma) * start @ value)
        slopes = torch.autograd.grad(
            kind()._lagrangian(terms, multiplier), [value, output, multiplier], materialize_grads=True
        )
        return max(slope.abs().max() for slope in slopes)

    assert steepest_slope(ratio.clone()) < 1e-12 < 1e-3 < steepest_slope(torch.ones_like(ratio))


@pytest.mark.parametrize(
    ("problem", "estimator"),
    [
        ("drift", DualDICE(updates=2000, batch_size=128, hidden=16, action_samples=2, primal_lr=3e-3, dual_lr=1e-2)),
        ("drift", GenDICE(updates=800, batch_size=512, hidden=16, lr=3e-3)),
        ("drift", BestDICE(updates=800, batch_size=512, hidden=16, lr=3e-3)),
        ("chain", BestDICE(updates=800, batch_size=512, hidden=16, lr=3e-3)),
    ],
)
def test_training_dice_closes_most_of_the_gap_to_the_target(problem, estimator, request):
    solved = request.getfixturevalue(problem)
    assert share_of_gap(estimator.estimate(solved.task).value, solved) < 0.2


@pytest.mark.parametrize("kind", [DualDICE, GenDICE, BestDICE])
def test_with_terminals_the_exact_ratio_for_dices_rows_gives_the_value(kind, chain):
    task = chain.task
    steps = transitions_of(task, 1, "dice")
    steps, weight, starts = _absorb(steps, kind()._weight(steps, task.gamma), queried_choices(task, 1, "dice"))

    def cells(choices):
        """One column for each pair of state and action, and a last one for the absorbing state."""
        pairs = torch.einsum("ns,nka,nk->nsa", choices.state[:, :3], choices.action, choices.weight).flatten(1)
        return torch.cat([pairs, choices.state[:, 3:]], 1)

    here = cells(as_taken(steps))
    flow = (here - task.gamma * cells(steps.following)).T @ (here * weight[:, None])
    mass = weight * (here @ torch.linalg.solve(flow, (1 - task.gamma) * cells(starts).mean(0)))
    assert mass.sum() == pytest.approx(1)
    assert share_of_gap(float(mass @ steps.reward) / (1 - task.gamma), chain) < 0.1


@pytest.mark.parametrize("estimator", [PDIS(), SNPDIS(), DoublyRobust(replace(SMALL_FQE, iterations=8))], ids=type)
def test_importance_sampling_covers_the_target_and_not_the_logger(estimator, solved):
    estimate = estimator.estimate(solved.task)
    reach = estimate.uncertainty.half_width(0.99)
    assert abs(estimate.value - solved.start_value) < reach < abs(solved.start_value - solved.logger_value) / 4


def test_dr_is_right_with_a_useless_q_and_tighter_with_a_good_one(chain):
    useless = DoublyRobust(FQE(hidden=4, iterations=1, steps=1)).estimate(chain.task)
    good = DoublyRobust(SMALL_FQE).estimate(chain.task)
    assert abs(useless.value - chain.start_value) < useless.uncertainty.half_width(0.99)
    assert good.uncertainty.half_width() < 0.7 * useless.uncertainty.half_width()


def test_logged_return_covers_the_logger(solved):
    estimate = LoggedReturn().estimate(solved.task)
    assert abs(estimate.value - solved.logger_value) < estimate.uncertainty.half_width(0.99)
    assert [caution.code for caution in estimate.warnings] == ["ignores_target"]


def test_mean_reward_of_a_constant_reward_is_its_discounted_sum(drift, first):
    task = first(drift.task, 5)
    task = first(task, 5, reward=0 * task.episodes.reward + 2)
    assert MeanReward().estimate(task).value == pytest.approx(2 / (1 - 0.6))


def test_an_unknown_logger_is_estimated(chain, first):
    estimate = SNPDIS().estimate(first(chain.task, 500, behavior_logprob=None))
    assert share_of_gap(estimate.value, chain) < 0.15
    assert estimate.diagnostics.behavior["calibration"]
