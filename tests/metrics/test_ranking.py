import pytest
import torch
from scipy.stats import spearmanr

from mixedac_pl.metrics.ranking import RankCorrelation, RegretAtK


@pytest.mark.parametrize("seed", range(5))
def test_rank_correlation_is_the_mean_of_scipys_with_ties(seed):
    estimated, true = torch.randint(5, (2, 6, 12), generator=torch.Generator().manual_seed(seed)).double()
    metric = RankCorrelation()
    metric.update(estimated[0], true[0])
    metric.update(estimated[1:], true[1:])
    expected = sum(spearmanr(one, other).statistic for one, other in zip(estimated, true, strict=True)) / 6
    assert metric.compute().item() == pytest.approx(expected)


def test_equal_estimates_earn_no_correlation_and_the_worst_regret():
    estimated, true = torch.ones(3), torch.tensor([9.0, 1.0, 5.0])
    assert RankCorrelation()(estimated, true) == 0
    assert RegretAtK(1)(estimated, true) == 8


@pytest.mark.parametrize(("k", "regret"), [(1, 6.0), (2, 2.0), (3, 2.0), (4, 0.0), (9, 0.0)])
def test_regret_is_the_gap_to_the_best_of_those_kept(k, regret):
    assert RegretAtK(k)(torch.tensor([0.0, 3.0, 2.0, 1.0]), torch.tensor([7.0, 1.0, 5.0, 4.0])) == regret


@pytest.mark.parametrize("estimated", [torch.ones(2), torch.tensor([1.0, float("nan"), 2.0])])
def test_values_that_cannot_be_ranked_are_refused(estimated):
    with pytest.raises(ValueError, match=r"one estimate for each|NaN"):
        RankCorrelation().update(estimated, torch.ones(3))
