import pytest
import torch

from mixedac_pl.functional.traces import carry_back, carry_forward


@pytest.mark.parametrize("rows", [0, 1, 16, 17, 256, 700])
@pytest.mark.parametrize("shape", [(), (3,)])
def test_scans_equal_a_plain_loop_and_leave_their_inputs_alone(rows, shape):
    generator = torch.Generator().manual_seed(rows)
    values = torch.randn(rows, *shape, dtype=torch.float64, generator=generator)
    carry = 1.1 * torch.rand(rows, dtype=torch.float64, generator=generator).pow(0.1)
    carry[::97] = 0
    forward, back, before = values.clone(), values.clone(), (values.clone(), carry.clone())
    for t in range(1, rows):
        forward[t] += carry[t] * forward[t - 1]
        back[-1 - t] += carry[-1 - t] * back[-t]
    torch.testing.assert_close(carry_forward(values, carry), forward)
    torch.testing.assert_close(carry_back(values, carry), back)
    torch.testing.assert_close((values, carry), before, rtol=0, atol=0)
