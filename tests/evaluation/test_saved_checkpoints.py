from pathlib import Path

import pytest
import torch

from mixedac_pl import MixedAC, SelfTuningMixedAC


@pytest.mark.parametrize(
    ("kind", "name", "values"),
    [
        (MixedAC, "paper-v1.ckpt", [0.588091776070775, 0.050668882994383685]),
        (SelfTuningMixedAC, "auto-v1.ckpt", [-1.9036151302187805, -3.6213407334503525]),
    ],
)
def test_a_checkpoint_of_format_1_predicts_what_it_did_when_written(kind, name, values):
    model = kind.load_from_checkpoint(Path(__file__).with_name("saved") / name)
    assert model(torch.eye(5).double()[:2]).tolist() == pytest.approx(values, rel=1e-6)
