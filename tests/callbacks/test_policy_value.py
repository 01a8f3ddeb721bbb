import json
import math
import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from lightning.pytorch import LightningModule, Trainer, seed_everything
from lightning.pytorch.callbacks import ModelCheckpoint
from torch import nn
from torch.utils.data import DataLoader

from mixedac_pl.callbacks.policy_value import PolicyValue
from mixedac_pl.errors import InputError
from mixedac_pl.evaluation import evaluate
from tests.samples import Myopic, shop

# The chance of a call after each epoch. Calls pay, so epoch 1 has the best policy.
CHANCES = (0.2, 0.9, 0.4, 0.6)
LOG = shop().assign(action=lambda log: (log.action == "wait").astype(int))


class Agent(LightningModule):
    """Its policy follows a script, while a noisy network trains beside it."""

    def __init__(self):
        super().__init__()
        self.network = nn.Sequential(nn.Linear(1, 4), nn.BatchNorm1d(4), nn.Dropout(0.5), nn.Linear(4, 1))
        self.network[1].eval()
        self.register_buffer("chance", torch.tensor(0.5))
        self.modes = []

    def forward(self, state):
        torch.rand(1)
        return torch.stack([self.chance, 1 - self.chance]).expand(len(state), 2)

    def training_step(self, batch, batch_idx):
        self.modes.append([part.training for part in self.modules()])
        self.chance.fill_(CHANCES[self.current_epoch])
        return self.network(batch + torch.randn(1)).square().mean()

    def validation_step(self, batch, batch_idx):
        pass

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.1)


def train(folder, *callbacks, validate=False, **settings):
    seed_everything(0, verbose=False)
    agent, batches = Agent(), DataLoader(torch.arange(8.0)[:, None] / 8, batch_size=2, shuffle=True)
    trainer = Trainer(
        **{"accelerator": "cpu", "devices": 1, "max_epochs": 4, "limit_val_batches": int(validate), **settings},
        callbacks=list(callbacks),
        default_root_dir=folder,
        logger=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    )
    trainer.fit(agent, batches, batches)
    return agent, trainer


def best_keeper():
    return ModelCheckpoint(monitor="policy/lower_bound", mode="max")


def kept_chance(keeper):
    return torch.load(keeper.best_model_path, weights_only=True)["state_dict"]["chance"].item()


def lower_bound(chance):
    return evaluate(LOG, 0, [chance, 1 - chance], method=Myopic()).interval[0]


pytestmark = pytest.mark.filterwarnings("ignore:::lightning")


@pytest.fixture(autouse=True)
def _no_global_seed(monkeypatch):
    monkeypatch.setattr(os, "environ", os.environ.copy())


@pytest.mark.parametrize(
    ("every", "settings"),
    [(1, {}), (2, {"validate": True}), (1, {"validate": True, "check_val_every_n_epoch": 2})],
)
def test_the_checkpoint_holds_the_policy_that_earned_the_best_bound(tmp_path, every, settings):
    keeper, method = best_keeper(), Myopic()
    train(tmp_path, PolicyValue(LOG, 0, every_n_epochs=every, method=method), keeper, **settings)
    assert kept_chance(keeper) == pytest.approx(0.9)
    assert keeper.best_model_score.item() == pytest.approx(lower_bound(0.9))
    assert len(method.tasks) == {1: 4, 2: 3}[every]


def test_training_goes_exactly_as_without_the_callback(tmp_path):
    callback = PolicyValue(LOG, 0.5, policy="forward", every_n_epochs=9)
    (plain, _), (watched, trainer) = (train(tmp_path, *extra, validate=True) for extra in ((), (callback,)))
    assert trainer.callback_metrics["policy/value"].item() == pytest.approx(callback.result.value)
    assert watched.modes == plain.modes
    torch.testing.assert_close(watched.state_dict(), plain.state_dict(), rtol=0, atol=0)


def test_a_policy_that_does_not_fit_the_log_stops_training_before_it_begins(tmp_path):
    with pytest.raises(InputError, match="failed on states"):
        train(tmp_path, PolicyValue(LOG, 0, policy="network", method=Myopic()))
    assert not list(tmp_path.iterdir())


def test_an_epoch_that_cannot_be_judged_scores_nan_and_training_goes_on(tmp_path):
    class Fussy(Myopic):
        def estimate(self, task):
            if task.episodes.target_probs[0, 0] > 0.5:
                raise InputError("No overlap.")
            return super().estimate(task)

    keeper = best_keeper()
    with pytest.warns(UserWarning, match="cannot be evaluated. No overlap"):
        _, trainer = train(tmp_path, PolicyValue(LOG, 0, method=Fussy()), keeper)
    assert math.isnan(trainer.callback_metrics["policy/value"])
    assert kept_chance(keeper) == pytest.approx(0.4)


@pytest.mark.parametrize(
    ("settings", "message"),
    [({}, "will keep the lowest"), ({"mode": "max", "every_n_epochs": 2}, "under an earlier epoch's")],
)
def test_a_checkpoint_that_would_keep_the_wrong_policy_is_pointed_out(tmp_path, settings, message):
    callback = PolicyValue(LOG, 0, every_n_epochs=3, method=Myopic())
    with pytest.warns(UserWarning, match=message):
        train(tmp_path, callback, ModelCheckpoint(monitor="policy/value", **settings), max_epochs=1)


def test_two_processes_agree_on_the_best_checkpoint(tmp_path):
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[2])}
    subprocess.run([sys.executable, __file__, tmp_path], check=True, env=environment, timeout=600)
    first, second = (json.loads((tmp_path / f"rank{rank}.json").read_text()) for rank in range(2))
    assert first == second
    assert first["world"] == 2
    assert first["chance"] == pytest.approx(0.9)
    assert first["bound"] == pytest.approx(evaluate(LOG, 0.5, [0.9, 0.1]).interval[0], rel=1e-4)


if __name__ == "__main__":
    keeper = best_keeper()
    _, trainer = train(sys.argv[1], PolicyValue(LOG, 0.5), keeper, devices=2, strategy="ddp", max_epochs=3)
    seen = {"world": trainer.world_size, "bound": keeper.best_model_score.item(), "chance": kept_chance(keeper)}
    Path(sys.argv[1], f"rank{trainer.global_rank}.json").write_text(json.dumps(seen))
