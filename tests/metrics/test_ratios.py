import pytest
import torch

from mixedac_pl.metrics import RatioStatistics


@pytest.mark.parametrize("seed", range(3))
def test_streamed_statistics_equal_those_of_the_whole_sample(seed):
    ratio = (2 * torch.randn(5000, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))).exp()
    ratio[:50] = 0
    metric = RatioStatistics()
    for part in (ratio[:1234], ratio[:0], ratio[1234:]):
        metric.update(part)
    found = metric.compute()
    torch.testing.assert_close(found["mean"], ratio.mean(), rtol=1e-12, atol=0)
    torch.testing.assert_close(found["effective_sample_size"], ratio.sum() ** 2 / (ratio**2).sum(), rtol=1e-12, atol=0)
    torch.testing.assert_close(found["largest_weight"], ratio.max() / ratio.mean(), rtol=1e-12, atol=0)
    torch.testing.assert_close(found["top_share"], ratio.topk(50).values.sum() / ratio.sum(), rtol=1e-4, atol=0)
