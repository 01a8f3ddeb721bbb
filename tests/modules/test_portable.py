import json

import pytest
import torch
from torch import nn

from mixedac_pl import InputError
from mixedac_pl.datamodules import StateSummary
from mixedac_pl.modules import MixedACValueModule, RandomFeatures
from mixedac_pl.modules.portable import describe, rebuild


def test_a_fitted_module_comes_back_from_json_and_tensors():
    states, features = torch.eye(3).double(), RandomFeatures(fourier=5, tanh=2, eta=3.0)
    features.fit(StateSummary(states.mean(0), states.std(0), states))
    again = rebuild(json.loads(json.dumps(describe(features))), features.state_dict())
    assert torch.equal(again(states), features(states))


def test_a_description_cannot_name_a_class_that_is_not_portable():
    with pytest.raises(InputError, match="Import that class"):
        rebuild({"class": "pathlib.Path", "arguments": {}})


def test_a_foreign_part_is_refused_when_saving():
    with pytest.raises(InputError, match="Identity cannot be saved"):
        describe(MixedACValueModule(nn.Identity()))
