"""What a Lightning user sets on a plain Trainer, with a whole fit or a single stage."""

import csv
import os
import subprocess
import sys
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import pytest
import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import (
    EarlyStopping,
    LambdaCallback,
    LearningRateMonitor,
    ModelCheckpoint,
)
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.profilers import SimpleProfiler

from mixedac_pl import InputError, MixedAC
from mixedac_pl.callbacks import AlphaSelection, SelfNormalizedRatios
from mixedac_pl.datamodules import InMemoryDataModule, SimulatedDataModule
from mixedac_pl.modules import (
    AdamWSolver,
    ConditionalMeanModule,
    MixedACValueModule,
    RandomFeatures,
    SoftmaxBehavior,
)
from mixedac_pl.modules.training.runner import StageRunner
from tests.chains import GAMMA, Chain

LOG = Chain(ending=0.2).record(45, 8)
STATES = torch.eye(4, dtype=torch.float64)
SCORE = "critic_scaled/alpha=0.5"

pytestmark = pytest.mark.filterwarnings("ignore:::lightning")


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def small_model(**settings):
    parts = {"features": RandomFeatures(4, 2), "behavior": SoftmaxBehavior(epochs=2), "gamma": GAMMA, "published": True}
    return MixedAC(**{**parts, "critic": ConditionalMeanModule(hidden=4, epochs=6), "solver": "exact", **settings})


def fit(model, data=None, ckpt_path=None, **settings):
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False, "max_epochs": 1}
    trainer = Trainer(accelerator="cpu", **{**quiet, **settings})
    trainer.fit(model, data or InMemoryDataModule(LOG), ckpt_path=ckpt_path)
    return trainer


def saved(model, data=None, **settings):
    return fit(model, data, **settings).checkpoint_callback.best_model_path


class Spy(Callback):
    def __init__(self):
        self.losses, self.ends = defaultdict(list), []

    def on_train_batch_end(self, trainer, module, outputs, batch, index):
        assert trainer.callback_metrics["loss"] == pytest.approx(float(outputs["loss"]))
        self.losses[type(module).__name__].append(float(outputs["loss"]))

    def on_train_end(self, trainer, module):
        self.ends.append(module.chosen())

    @property
    def steps(self):
        return [len(losses) for losses in self.losses.values()]


def test_callbacks_see_each_stages_steps_and_then_the_whole_model():
    spy, model = Spy(), small_model()
    trainer = fit(model, callbacks=[spy])
    assert (list(spy.losses), spy.steps) == (
        ["SoftmaxBehavior", "ConditionalMeanModule", "MixedACValueModule"],
        [2, 6, 1],
    )
    critic = spy.losses["ConditionalMeanModule"]
    assert trainer.callback_metrics["critic/loss"] == critic[-1] < critic[0]
    assert spy.ends == [model.chosen()]


def test_a_whole_fit_leaves_the_trainer_as_it_is_and_steps_only_optimizers_that_train():
    def settings():
        return [trainer.max_epochs, trainer.max_steps, trainer.gradient_clip_val, trainer.num_sanity_val_steps]

    def look(own, *_):
        seen.add((type(own.optimizers[0]).__name__, *settings(), len(trainer.callbacks)))

    seen, model, watching = (
        set(),
        small_model(solver=AdamWSolver(iterations=3)),
        LambdaCallback(on_train_batch_end=look),
    )
    trainer = Trainer(accelerator="cpu", max_epochs=4, gradient_clip_val=2, callbacks=[watching], logger=False)
    before = [*settings(), len(trainer.callbacks)]
    trainer.fit(model, InMemoryDataModule(LOG))
    assert seen == {(name, *before) for name in ("LBFGS", "Adam", "AdamW")}
    assert (trainer.optimizers, trainer.current_epoch) == ([], 1)


@pytest.mark.parametrize(
    ("settings", "steps"),
    [
        ({"callbacks": [EarlyStopping("critic/loss", min_delta=9, patience=2)]}, [2, 3, 1]),
        ({"callbacks": [EarlyStopping("val_loss", min_delta=9, patience=3)]}, [2, 4, 1]),
        ({"callbacks": [EarlyStopping("loss", min_delta=9, patience=1)], "min_epochs": 4}, [2, 4, 1]),
        ({"max_steps": 3}, [2, 3, 1]),
        ({"fast_dev_run": True}, [1, 1, 1]),
    ],
)
def test_the_trainers_limits_apply_to_each_stage(settings, steps):
    spy, model = Spy(), small_model()
    fit(model, **{**settings, "callbacks": [spy, *settings.get("callbacks", ())]})
    assert spy.steps == steps
    assert model(STATES).isfinite().all()


def test_gradients_are_clipped_and_the_trainer_keeps_its_settings():
    model = small_model(behavior=None)
    norms = []

    def measure(trainer, module, *_):
        if isinstance(module, ConditionalMeanModule):
            norms.append(float(torch.cat([weight.grad.flatten() for weight in module.predictor.parameters()]).norm()))

    trainer = fit(model, gradient_clip_val=1e-4, callbacks=[LambdaCallback(on_train_batch_end=measure)])
    assert norms == pytest.approx([1e-4] * 6, rel=1e-2)
    assert trainer.gradient_clip_val == 1e-4


def test_every_logger_gets_losses_rates_and_settings_and_the_profiler_each_stage():
    loggers, profiler = [CSVLogger(name) for name in "ab"], SimpleProfiler()
    fit(model := small_model(ridge=0.25), logger=loggers, callbacks=[LearningRateMonitor()], profiler=profiler)
    for logger in loggers:
        rows = list(csv.DictReader(Path(logger.log_dir, "metrics.csv").read_text().splitlines()))
        assert {row["critic/lr-Adam"] for row in rows} == {"", "0.01"}
        assert sum(bool(row["critic/loss"]) for row in rows) == 6
        scores = [float(row[name]) for row in rows if row[name := "selection/alpha_score/critic_scaled"]]
        assert scores == pytest.approx(model.scores.tolist(), rel=1e-6)
        assert "ridge: 0.25" in Path(logger.log_dir, "hparams.yaml").read_text()
        (j,) = (float(row["J/value"]) for row in rows if row["J/value"])
        assert j == pytest.approx(float(model(LOG.starts).mean()))
    assert {"critic", "value"} <= set(profiler.recorded_durations)


@pytest.mark.parametrize(
    "options",
    [
        {"monitor": "critic/loss"},
        {"monitor": SCORE},
        {"monitor": "val_loss"},
        {"save_top_k": 0, "save_last": True},
        {"every_n_train_steps": 10},
        {"every_n_epochs": 2},
    ],
)
def test_a_model_checkpoint_holds_the_whole_fit(options):
    saver, model = ModelCheckpoint(**options), small_model()
    fit(model, callbacks=[saver])
    assert torch.equal(
        MixedAC.load_from_checkpoint(saver.best_model_path or saver.last_model_path)(STATES), model(STATES)
    )


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"precision": "bf16-mixed"}, "float64"),
        ({"max_epochs": 0}, "no step"),
        ({"limit_train_batches": 0}, "no step"),
        ({"min_steps": 5}, "own length"),
    ],
)
def test_what_cannot_work_is_refused_before_the_fit(settings, words):
    model = small_model()
    with pytest.raises(InputError, match=words):
        fit(model, **settings)
    assert not model.behavior.network.initialized


def test_a_selection_callback_beside_a_whole_fit_is_named_as_idle():
    with pytest.warns(UserWarning, match="no effect"):
        assert Path(saved(small_model(), callbacks=[AlphaSelection("studentized"), SelfNormalizedRatios()])).exists()


def test_a_value_module_alone_never_concludes_from_part_of_its_pass():
    def value(**settings):
        module = MixedACValueModule(RandomFeatures(4, 2), solver="exact")
        fit(module, InMemoryDataModule(LOG, chunk_steps=20), **settings)
        return module.theta

    assert torch.equal(value(fast_dev_run=True), value())
    assert torch.equal(value(limit_train_batches=2), value())


def test_a_whole_fit_steps_the_value_modules_adamw_to_its_end_whatever_limits_the_networks():
    def model():
        return small_model(solver=AdamWSolver(iterations=30))

    spy, stepped, clipped, solved = Spy(), model(), model(), model()
    fit(stepped, callbacks=[spy], max_steps=6)
    solved.run_stages(StageRunner(), InMemoryDataModule(LOG))
    assert spy.steps == [2, 6, 30]
    torch.testing.assert_close(stepped.value.theta, solved.value.theta, rtol=1e-10, atol=0)
    torch.testing.assert_close(stepped.scores, solved.scores)
    fit(clipped, gradient_clip_val=1e-12)
    assert clipped.value.theta.abs().max() < 1e-3 * solved.value.theta.abs().max()


def test_a_fit_under_a_remote_root_directory_writes_nothing_here(tmp_path):
    model = small_model()
    path = saved(model, default_root_dir=f"memory://{tmp_path.name}")
    assert not list(tmp_path.iterdir())
    assert torch.equal(MixedAC.load_from_checkpoint(path)(STATES), model(STATES))


def test_each_module_comes_back_with_its_settings():
    behavior, critic = (
        SoftmaxBehavior([0, 1], 0.5),
        ConditionalMeanModule(RandomFeatures(4, 2, eta=3), hidden=5, lr=0.2),
    )
    value = MixedACValueModule(critic.features, 0.5, 0.25, critic, solver="exact", intercept=True)
    for module in (behavior, critic, value):
        again = type(module).load_from_checkpoint(saved(module), map_location="cpu", strict=True, weights_only=True)
        assert again.hparams == module.hparams
        torch.testing.assert_close(again.state_dict(), module.state_dict())
    assert (again.gamma, again.hparams.gamma, again.alpha, again.critic.lr) == (0.5, 0.5, 0.25, 0.2)
    assert torch.equal(again(STATES), value(STATES))


def normalized():
    torch.manual_seed(0)
    return torch.nn.Sequential(torch.nn.Linear(4, 3), torch.nn.BatchNorm1d(3), torch.nn.Dropout())


def test_a_foreign_map_stays_frozen_and_is_all_that_a_load_needs():
    model = small_model(features=normalized(), gamma=0.5)
    path = saved(model.train())
    assert model.features[1].num_batches_tracked == 0
    with pytest.raises(InputError, match="Give it again as features="):
        MixedAC.load_from_checkpoint(path)
    again = MixedAC.load_from_checkpoint(path, features=normalized())
    assert again.gamma == 0.5
    assert torch.equal(again(STATES), model.train()(STATES))


def test_a_fit_goes_on_from_a_checkpoint_only_if_nothing_has_changed():
    model, spy = small_model(), Spy()
    path, again = saved(model), small_model()
    fit(again, ckpt_path=path, callbacks=[spy], max_epochs=None)
    assert torch.equal(again(STATES), model(STATES))
    assert not spy.steps
    with pytest.raises(InputError, match=r"ridge was 1e-05 and is now 1"):
        fit(small_model(ridge=1), ckpt_path=path)
    with pytest.raises(InputError, match="other data"):
        fit(small_model(), InMemoryDataModule(replace(LOG, reward=LOG.reward + 1)), ckpt_path=path)


@pytest.mark.parametrize("behavior", [None, SoftmaxBehavior()])
def test_a_log_without_behavior_probabilities_is_fitted_and_validated(behavior):
    model, expected = small_model(behavior=behavior), small_model(behavior=SoftmaxBehavior())
    data = InMemoryDataModule(replace(LOG, behavior_logprob=None, behavior_probs=None))
    trainer = fit(model, data)
    expected.run_stages(StageRunner(), InMemoryDataModule(LOG))
    assert float(trainer.callback_metrics[SCORE]) == pytest.approx(float(expected.scores[2]), rel=1e-6)
    again = MixedAC.load_from_checkpoint(trainer.checkpoint_callback.best_model_path)
    assert trainer.validate(again, data, verbose=False)[0][SCORE] == pytest.approx(float(expected.scores[2]), rel=1e-6)


def test_a_target_without_ratios_is_refused_before_any_stage():
    log = replace(LOG, target_logprob=None, target_draws=LOG.state[:, None])
    model = small_model()
    with pytest.raises(InputError, match="smooth=STD"):
        fit(model, InMemoryDataModule(log))
    assert not model.behavior.network.initialized


def test_a_data_module_serves_a_second_model_as_a_fresh_one_would():
    def second(data):
        value = MixedACValueModule(RandomFeatures(4, 2), 0.2, solver="exact")
        fit(value, data, callbacks=[SelfNormalizedRatios()])
        return value.theta, data.queries.reference

    def simulated():
        return SimulatedDataModule("env1", episodes=9, horizon=8, reference_states=3, rollouts=2)

    used, first = simulated(), small_model(gamma=0.4)
    fit(first, used).test(first, used, verbose=False)
    torch.testing.assert_close(second(used), second(simulated()), rtol=0, atol=0)


FORKED = f"""
from {__name__} import *
from tests.modules.training.test_checkpoints import Everything, assert_same_answer

forked = {{"devices": 2, "strategy": "ddp_notebook"}}
shared, alone = (small_model(behavior=None, solver=AdamWSolver(iterations=10), published=False) for _ in range(2))
log = replace(LOG, behavior_logprob=None, behavior_probs=None)
stopper = EarlyStopping("critic/loss", min_delta=9, patience=2)
answers = Everything(), Everything()
fit(answers[0], **forked)
for model, where in ((shared, forked), (alone, {{}})):
    fit(model, InMemoryDataModule(log), callbacks=[stopper], **where)
fit(answers[1])
torch.testing.assert_close(shared(STATES), alone(STATES), rtol=1e-5, atol=0)
assert shared.estimate.value == pytest.approx(alone.estimate.value, rel=1e-5)
assert shared.state_columns == alone.state_columns
assert_same_answer(*answers)
"""


def test_a_fit_in_forked_processes_comes_back_whole():
    root = str(Path(__file__).parents[3])
    subprocess.run([sys.executable, "-c", FORKED], check=True, timeout=600, env={**os.environ, "PYTHONPATH": root})
