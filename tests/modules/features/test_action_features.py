from dataclasses import replace

import pytest
import torch
from lightning.pytorch import Trainer

from mixedac_pl import MixedAC
from mixedac_pl.datamodules import InMemoryDataModule
from mixedac_pl.functional.choices import Choices
from mixedac_pl.modules import ActionFeatures, KernelFeatures, LearnedFeatures, QuadraticKernel, TracedResidual
from mixedac_pl.modules.features.actions import label_codes
from tests.auto.test_action_values import steered, true_value
from tests.auto.test_questions import CELLS, logged
from tests.chains import GAMMA, Chain

OPTIONS = {"critic": "current", "selection": None, "solver": "exact", "intercept": True, "whiten": True, "ridge": 1e-9}


def fit(model, log, folder):
    trainer = Trainer(accelerator="cpu", max_epochs=1, logger=False, enable_progress_bar=False, default_root_dir=folder)
    trainer.fit(model, InMemoryDataModule(log))
    return MixedAC.load_from_checkpoint(trainer.checkpoint_callback.best_model_path)


@pytest.mark.parametrize("inner", [KernelFeatures(QuadraticKernel()), LearnedFeatures(hidden=24, steps=100)])
def test_mixed_ac_values_a_deterministic_target_and_its_checkpoint_predicts(inner, tmp_path):
    stored = fit(MixedAC(0.8, ActionFeatures(inner), alphas=0, **OPTIONS), steered(120), tmp_path)
    state = torch.tensor([[0.5], [-1.0]]).double()
    torch.testing.assert_close(stored(state), true_value(state), rtol=0, atol=0.1)


def test_traces_on_action_values_keep_the_true_value(tmp_path):
    chain = Chain(ending=0.2)
    model = MixedAC(GAMMA, ActionFeatures(), alphas=1, residual=TracedResidual(5), **OPTIONS)
    torch.testing.assert_close(fit(model, logged(chain, 1500, 8), tmp_path)(CELLS), chain.value(), rtol=0.05, atol=0)


def test_a_log_with_only_the_chance_of_the_logged_action_is_refused(tmp_path):
    log = replace(logged(Chain(), 20, 4), target_probs=None, last_target_probs=None)
    with pytest.raises(ValueError, match="choice among all actions"):
        fit(MixedAC(GAMMA, ActionFeatures(), alphas=0, **OPTIONS), log, tmp_path)


@pytest.mark.parametrize(
    ("labels", "width"),
    [
        (["5 mg", "10 mg", "20 mg"], 1),
        (["mail|1", "mail|2", "call|1"], 3),
        (["wait", "call", "mail"], 3),
        (["0", "1"], 2),
    ],
)
def test_labels_are_coded_by_their_numbers_and_parts_and_stay_distinct(labels, width):
    codes = label_codes(labels, ordered=True)
    assert codes.shape == (len(labels), width)
    assert len(codes.unique(dim=0)) == len(labels)


@pytest.mark.parametrize("actions", [3, 9, 40])
def test_a_few_choices_average_to_the_whole_distribution(actions):
    probs = torch.rand(actions, dtype=torch.float64, generator=torch.Generator().manual_seed(actions)).pow(4)
    probs /= probs.sum()
    action, weight = Choices.of_probabilities(probs.expand(4000, -1), (torch.arange(4000).double() + 0.5) / 4000)
    assert weight.shape[1] <= 8
    mean = torch.zeros_like(probs).index_add(0, action.flatten(), weight.flatten()) / 4000
    torch.testing.assert_close(mean, probs, rtol=0, atol=1e-4)
