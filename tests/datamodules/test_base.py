from dataclasses import replace

import pytest
import torch

from mixedac_pl import InputError
from mixedac_pl.datamodules import CSVDataModule, Decisions, InMemoryDataModule, SimulatedDataModule
from mixedac_pl.logs import write_log
from tests.chains import Chain


@pytest.mark.parametrize(
    ("episodes", "per_episode", "validation", "counts"),
    [
        (35, 58, False, [1044, 986]),
        (35, 58, True, [696, 696, 638]),
        (85, 59, False, [2537, 2478]),
        (85, 59, True, [1711, 1652, 1652]),
    ],
)
def test_splits_have_the_papers_counts(episodes, per_episode, validation, counts):
    data = SimulatedDataModule("env1", episodes, validation=validation, tuples_per_episode=per_episode)
    assert [sum(map(len, data.tuples(split))) for split in data.splits] == counts


@pytest.mark.parametrize("seed", range(5))
def test_every_step_is_in_one_split_and_no_group_in_two(seed):
    log = Chain(ending=0.3).record(40, 8, seed)
    log = replace(log, group=log.group // 3)
    data = InMemoryDataModule(log, validation=bool(seed % 2), chunk_steps=7, seed=seed)
    chunks = [list(data.tuples(split)) for split in data.splits]
    groups = [{int(group) for chunk in split for group in chunk.episodes.group} for split in chunks]
    assert sum(map(len, groups)) == len(set().union(*groups)) == 14
    assert sum(len(chunk) for split in chunks for chunk in split) == log.steps


def test_minibatches_hold_each_row_once_in_an_order_that_follows_the_epoch():
    log = Chain().record(10, 5)
    log = replace(log, target_logprob=torch.arange(log.steps).double())
    batches, orders = InMemoryDataModule(log).minibatches("all", Decisions.of, 8), []
    for epoch in (0, 1, 0):
        batches.set_epoch(epoch)
        orders.append(torch.cat([batch.target_logprob for batch in batches]).tolist())
    assert sorted(orders[0]) == list(range(log.steps))
    assert orders[0] == orders[2] != orders[1]


def test_state_scales_survive_large_offsets_and_constant_columns():
    log = Chain().record(30, 5)
    state = log.state * torch.tensor([1e20, 1e-20, 1.0, 0.0]).double() + torch.tensor([0, 0, 1e12, 0.1]).double()
    summary = InMemoryDataModule(replace(log, state=state), chunk_steps=9).summarize_states()
    expected = log.state.std(0, correction=0) * torch.tensor([1e20, 1e-20, 1.0, 0.0]).double()
    torch.testing.assert_close(summary.std, expected, rtol=1e-9, atol=0)


def test_too_few_episodes_for_the_splits_are_refused():
    with pytest.raises(InputError, match="2 independent episodes"):
        InMemoryDataModule(Chain().record(2, 5), validation=True).tuples("fit")


def test_a_file_is_served_under_a_named_target_with_starts_in_its_own_order(tmp_path):
    log = Chain().record(12, 5)
    write_log(log, tmp_path / "log.csv")
    data = CSVDataModule(str(tmp_path / "log.csv"), target="always:1")
    (tuples,) = data.tuples("all")
    assert torch.equal(tuples.log_ratio.isfinite(), tuples.episodes.action == 1)
    assert torch.equal(data.queries.state, log.starts)


class Counting(InMemoryDataModule):
    loads = 0

    def load_episodes(self):
        type(self).loads += 1
        return self.log


def test_views_share_one_loading_and_leave_the_original_as_it_was():
    data = Counting(Chain().record(12, 5))
    view = data.with_behavior(lambda decisions: decisions.target_logprob).with_validation(True)
    assert not any(chunk.log_ratio.any() for chunk in view.tuples("val"))
    assert all(chunk.log_ratio.any() for chunk in data.tuples("all"))
    assert (Counting.loads, list(data.splits)) == (1, ["critic", "fit"])


def test_wide_steps_come_in_smaller_chunks_and_are_not_kept():
    log = Chain().record(400, 5)
    data = InMemoryDataModule(replace(log, behavior_logprob=None, action_labels=tuple(map(str, range(5000)))))
    chunks = data.episodes("all")
    assert max(chunk.steps for chunk in chunks) * 5000 < 2.2e6
    assert sum(chunk.steps for chunk in chunks) == log.steps
    assert next(iter(chunks)) is not next(iter(chunks))


def test_a_target_without_ratios_needs_no_behavior_probabilities():
    log = Chain().record(12, 5)
    log = replace(log, target_logprob=None, behavior_logprob=None, target_probs=None)
    with pytest.raises(InputError, match="no target_prob"):
        list(InMemoryDataModule(log).tuples("all"))
    (tuples,) = InMemoryDataModule(replace(log, target_draws=log.state[:, None])).tuples("all")
    assert tuples.log_ratio.isnan().all()
