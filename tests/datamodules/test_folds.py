import pytest
import torch

from mixedac_pl import InputError
from mixedac_pl.datamodules import InMemoryDataModule
from mixedac_pl.datamodules.folds import Folds
from tests.chains import Chain


def test_every_step_is_dealt_once_with_its_own_outcome_and_no_group_is_in_two_folds():
    log = Chain(ending=0.2).record(23, 9)
    data = InMemoryDataModule(log)
    (chunk,) = data.tuples("all")
    rows = torch.arange(log.steps)
    batches, fold_of = list(Folds(data, 5, 1000).deal(chunk, rows, rows, longest=4)), {}
    assert torch.equal(torch.cat([batch.interest for batch in batches]).sort().values, rows)
    for fold, tuples, mine, _ in batches:
        assert (tuples.episodes.length <= 4).all()
        assert torch.equal(tuples.episodes.next_state, log.next_state[mine])
        assert torch.equal(tuples.episodes.is_terminal, log.is_terminal[mine])
        assert all(fold_of.setdefault(group, fold) == fold for group in tuples.episodes.group.tolist())
    assert set(fold_of.values()) == set(range(5))


@pytest.mark.parametrize(("episodes", "horizon"), [(500, 4), (25, 200)])
def test_the_sample_is_bounded_for_many_episodes_and_for_long_ones(episodes, horizon):
    folds = Folds(InMemoryDataModule(Chain().record(episodes, horizon)), 5, 300)
    assert 250 < folds.steps == sum(chunk.episodes.steps for chunk in folds.chunks) <= 600
    assert folds.groups >= 20


def test_one_episode_cannot_be_held_out():
    with pytest.raises(InputError, match="at least 2"):
        Folds(InMemoryDataModule(Chain().record(1, 5)), 5, 300)
