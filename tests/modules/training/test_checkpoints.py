"""What a fitted module keeps, and how it is asked for values."""

from dataclasses import fields, is_dataclass

import numpy as np
import pandas as pd
import pytest
import torch
from lightning.pytorch import Trainer
from torch import Tensor, nn

from mixedac_pl import InputError, MixedAC, Search, SelfTuningMixedAC
from mixedac_pl.datamodules import CSVDataModule, InMemoryDataModule
from mixedac_pl.estimates import (
    Caution,
    Check,
    Diagnostics,
    Estimate,
    Prediction,
    ReturnCurve,
    Sensitivity,
    Uncertainty,
)
from mixedac_pl.modules import (
    ActionFeatures,
    ConditionalMeanModule,
    LearnedFeatures,
    MixedACValueModule,
    RandomFeatures,
)
from mixedac_pl.modules.training.whole_fit import WholeFit
from tests.chains import Chain
from tests.release.pinned import FOLDERS, SECOND, pinned

pytestmark = pytest.mark.filterwarnings("ignore:::lightning")


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def trainer(**settings):
    return Trainer(accelerator="cpu", logger=False, enable_progress_bar=False, enable_model_summary=False, **settings)


def saved(model, data):
    (running := trainer(max_epochs=1)).fit(model, data)
    return running.checkpoint_callback.best_model_path


def shop(**options):
    """The reward is 3 for each of ``state_z``, which the file has first, and nothing for ``state_a``."""
    random = np.random.default_rng(0)
    log = pd.DataFrame({"episode": np.arange(120) // 4, "state_z": random.random(120), "state_a": random.random(120)})
    log = log.assign(action=random.integers(0, 2, 120), reward=3 * log.state_z, behavior_prob=0.5, target_prob=0.5)
    log.to_csv("log.csv", index=False)
    return CSVDataModule("log.csv", **options)


class Everything(WholeFit):
    """Answers with every kind of part that an estimate can have."""

    def run_stages(self, runner, data):
        some = torch.arange(3.0, dtype=torch.float64)
        plain = Estimate(np.float64(0.5), Uncertainty(some, 4.0, 0.1, {"rest": 0.1}), answerable=False)
        self.estimate = Estimate(
            value=2.0,
            uncertainty=plain.uncertainty,
            prediction=Prediction(some, some[:, None].repeat(1, 2), some / 3),
            warnings=(Caution("odd", "It is odd.", "Look."),),
            diagnostics=Diagnostics({"record": "of"}, [{"name": "one", "score": None}], ratio=some),
            groups=(plain, plain),
            distribution=ReturnCurve(some, some / 2, some[None], some, 3.0),
            sensitivity=Sensitivity((1.0,), (plain,), (plain,), {"state_0": 1.5}),
            checks=(Check("mean", 1.0, 1.1, np.True_, 0.2),),
            limits=(0.0, np.inf),
        )


def assert_same(found, expected):
    if is_dataclass(expected):
        assert type(found) is type(expected)
        for one in fields(expected):
            assert_same(getattr(found, one.name), getattr(expected, one.name))
    elif isinstance(expected, list | tuple):
        assert type(found) is type(expected)
        for pair in zip(found, expected, strict=True):
            assert_same(*pair)
    elif isinstance(expected, nn.Module):
        torch.testing.assert_close(found.state_dict(), expected.state_dict(), rtol=0, atol=0, equal_nan=True)
    else:
        np.testing.assert_equal(*(one.numpy() if isinstance(one, Tensor) else one for one in (found, expected)))


def assert_same_answer(found, expected):
    assert expected.estimate.distribution is not None
    assert_same(found.estimate, expected.estimate)


def test_a_checkpoint_keeps_every_part_of_an_estimate():
    model = Everything()
    again = Everything.load_from_checkpoint(saved(model, InMemoryDataModule(Chain().record(6, 3))))
    assert_same_answer(again, model)
    assert (again.estimate.warnings[0].code, again.estimate.diagnostics.chosen) == ("odd", {"record": "of"})


def network(inputs):
    return LearnedFeatures(nn.Sequential(nn.Linear(inputs, 3), nn.Tanh()), steps=3)


def test_the_default_method_comes_back_whole_with_a_network_of_the_users():
    def search():
        return Search([network(2)], [], [], [])

    model = SelfTuningMixedAC(0.5, search(), folds=2, distribution=True, confounding=2)
    path = saved(model, data := shop())
    again = SelfTuningMixedAC.load_from_checkpoint(path, search=search())
    assert_same_answer(again, model)
    states = data.encoder.decode(data.queries.state)
    assert torch.equal(again(states), model(states))


@pytest.mark.parametrize("features", [lambda: network(2), lambda: ActionFeatures(network(4))], ids=["state", "action"])
def test_a_checkpoint_reloads_with_the_features_that_it_was_built_with(features):
    model = MixedAC(0.5, features(), critic=ConditionalMeanModule(epochs=1), solver="exact")
    path, states = saved(model, shop(target="always:1")), {"state_z": [0.2, 0.9], "state_a": [0.5, 0.1]}
    for given in (features(), model.features):
        expected = model(states)
        assert torch.equal(MixedAC.load_from_checkpoint(path, features=given)(states), expected)


def test_settings_from_numpy_are_stored_as_numbers():
    features = RandomFeatures(np.int64(4), 2, eta=np.float32(0.5))
    model = MixedAC(np.float64(0.5), features, critic="current", alphas=np.linspace(0, 1, 2), solver="exact")
    again = MixedAC.load_from_checkpoint(saved(model, shop()))
    assert (again.gamma, again.alphas, again.features.fourier) == (0.5, (0, 1), 4)


@pytest.mark.parametrize("kind", [MixedAC, MixedACValueModule])
def test_a_table_is_read_by_name_and_a_tensor_is_told_its_order(kind):
    critic = "current" if kind is MixedAC else None
    fitted = kind(features=nn.Identity(), gamma=0, critic=critic, ridge=0, solver="exact")
    with pytest.raises(InputError, match="not fitted"):
        fitted({"state_z": [1.0]})
    for model in (fitted, kind.load_from_checkpoint(saved(fitted, shop()), features=nn.Identity())):
        table = pd.DataFrame({"note": ["x", "y"], "state_z": [1.0, 0.0], "state_a": [0.0, 1.0]})
        assert model(table).tolist() == model(table.iloc[:, ::-1]).tolist() == pytest.approx([3, 0], abs=1e-8)
        assert model.state_columns == ("state_a", "state_z")
        with pytest.warns(UserWarning, match="taken as state_a, state_z"):
            assert model(torch.eye(2).double()).tolist() == pytest.approx([0, 3], abs=1e-8)
        with pytest.raises(InputError, match="state_a, state_z"):
            model(torch.ones(1, 3).double())
        with pytest.raises(InputError, match="state_a"):
            model(table.drop(columns="state_a"))


def test_a_released_checkpoint_reads_a_table_and_the_actions_that_led_to_each_row():
    folder = FOLDERS[SECOND]
    model = SelfTuningMixedAC.load_from_checkpoint(folder / "auto-risk.ckpt")
    (released,) = pinned(SECOND, "checkpoints.json")["auto-risk.ckpt"].values()
    assert model(pd.read_csv(folder / "states.csv")).tolist() == pytest.approx(released["value"], rel=1e-5)

    # In that log, a call pays again on the next step.
    after_call, after_wait, _ = values = model(pd.read_csv(folder / "history.csv"))
    assert after_call - after_wait > 0.5
    data = CSVDataModule(str(folder / "log.csv"), query=folder / "history.csv")
    assert torch.equal(trainer(precision="64-true").predict(model, data)[0], values)
