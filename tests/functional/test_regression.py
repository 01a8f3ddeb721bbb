import torch

from mixedac_pl.functional.intervals import centered_shares
from mixedac_pl.functional.regression import pooled_ridge


def test_each_block_gets_its_own_line_and_no_fold_sees_its_own_outcomes():
    x, row = torch.linspace(-1, 1, 600, dtype=torch.float64), torch.arange(600)
    basis, block, fold = torch.stack([x, torch.ones_like(x)], 1), row % 2, row % 3
    outcome = (2 * x + (2 * block - 1) * (x + 1))[:, None].repeat(1, 3)
    outcome[fold == 0, 0] += 1e-2 * (1 - 2 * (row[fold == 0] // 6 % 2))
    theta = pooled_ridge(basis, outcome, torch.ones_like(x), fold, block, 2, 2)
    torch.testing.assert_close(theta[0], theta.new_tensor([[1, -1], [3, 1]]), atol=1e-3, rtol=0)


def test_shares_of_unequal_clusters_are_the_jackknifes():
    sums, size = torch.tensor([10.0, 1, 5]), torch.tensor([8.0, 1, 1])
    moved = sums.sum() / size.sum() - (sums.sum() - sums) / (size.sum() - size)
    torch.testing.assert_close(centered_shares(sums, size) / size.sum(), moved * (2 / 3) ** 0.5)
