import itertools

import pytest
import torch
from lightning.pytorch import Trainer

from mixedac_pl import InputError, MixedAC, PaperEstimator, Task
from mixedac_pl.callbacks import AlphaSelection, SelfNormalizedRatios
from mixedac_pl.datamodules import InMemoryDataModule
from mixedac_pl.modules import ConditionalMeanModule, RandomFeatures, SoftmaxBehavior
from mixedac_pl.modules.training.runner import StageRunner
from tests.chains import GAMMA, Chain

LOG = Chain(ending=0.2).record(45, 8)
STATES = torch.eye(4, dtype=torch.float64)


def small_model(**settings):
    critic = ConditionalMeanModule(hidden=4, epochs=6, batch_size=32)
    return MixedAC(
        GAMMA,
        RandomFeatures(4, 2),
        SoftmaxBehavior(epochs=2),
        critic,
        **{"solver": "exact", "published": True, **settings},
    )


def run(model, data):
    model.run_stages(StageRunner(), data)
    return model


def fit(model, root, log=LOG):
    trainer = Trainer(accelerator="cpu", default_root_dir=root, logger=False, enable_progress_bar=False)
    trainer.fit(model, InMemoryDataModule(log))
    return trainer.checkpoint_callback.best_model_path


def test_the_studentized_rule_averages_six_assignments_and_refits_on_two_splits():
    data, scores = InMemoryDataModule(LOG), []
    for critic, fit_, val in itertools.permutations(data.folds(3)):
        assigned = data.with_splits(critic=critic, fit=fit_, val=val)
        model, selection = run(small_model(), assigned), AlphaSelection(None)
        batches = model.view_of(assigned).tuples("val")
        Trainer(accelerator="cpu", logger=False, callbacks=[SelfNormalizedRatios(), selection]).validate(
            model.value, batches
        )
        scores.append(selection.scores("studentized"))
    selected = run(small_model(selection="studentized"), InMemoryDataModule(LOG))
    torch.testing.assert_close(selected.scores, torch.stack(scores).mean(0))
    assert selected.value.alpha == selected.alphas[torch.stack(scores).mean(0).argmin()]
    assert torch.equal(selected.value.theta, run(small_model(selection=None), InMemoryDataModule(LOG)).value.theta)


def test_ties_go_to_the_smaller_alpha():
    # With one step in each episode, every alpha is the same estimator.
    model = run(small_model(alphas=[1, 0.5, 0.25]), InMemoryDataModule(Chain(ending=0.5).record(60, 1)))
    torch.testing.assert_close(model.scores, model.scores.flip(0))
    assert model.value.alpha == 0.25


def test_the_checkpoint_alone_predicts(tmp_path):
    model = small_model()
    path = fit(model, tmp_path)
    assert torch.load(path, weights_only=True)["mixedac"]["format"] == 3
    assert torch.equal(MixedAC.load_from_checkpoint(path)(STATES), model(STATES))
    with pytest.raises(InputError, match="other settings"):
        MixedAC.load_from_checkpoint(path, gamma=0.5)


def test_a_checkpoint_with_a_foreign_feature_map_loads_when_given_it(tmp_path):
    settings = {"gamma": GAMMA, "critic": "current", "solver": "exact"}
    model = MixedAC(features=torch.nn.Linear(4, 3), **settings)
    again = MixedAC.load_from_checkpoint(fit(model, tmp_path), features=torch.nn.Linear(4, 3), **settings)
    assert torch.equal(again(STATES), model(STATES))


def test_the_estimators_standard_error_matches_its_spread_over_logs():
    chain = Chain(ending=0.2)
    estimator = PaperEstimator(
        features=torch.nn.Identity(),
        critic="current",
        alphas=0.5,
        selection=None,
        solver="exact",
        ridge=0,
        published=True,
    )
    estimates = [estimator.estimate(Task(chain.record(300, 8, seed), GAMMA)) for seed in range(40)]
    errors = torch.tensor([estimate.value for estimate in estimates]) - chain.value().mean()
    claimed = torch.stack([estimate.uncertainty.influence.norm() for estimate in estimates])
    assert 0.7 < errors.square().mean().sqrt() / claimed.mean() < 1.4
