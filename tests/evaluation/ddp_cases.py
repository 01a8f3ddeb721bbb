"""Run as a program: ``ddp_cases.py DEVICES FOLDER`` fits each case and saves the weights of every stage."""

import sys
from dataclasses import replace
from pathlib import Path

import torch
from lightning.pytorch import Trainer

from mixedac_pl import MixedAC
from mixedac_pl.callbacks import SelfNormalizedRatios
from mixedac_pl.datamodules import InMemoryDataModule
from mixedac_pl.envs import make_problem
from mixedac_pl.modules import (
    AdamWSolver,
    ConditionalMeanModule,
    MixedACValueModule,
    MixtureBehavior,
    RandomFeatures,
    SoftmaxBehavior,
)
from tests.chains import Chain


def fit_all(devices, folder):
    def fit(model, log, epochs=1, callbacks=()):
        options = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
        strategy = "ddp" if devices > 1 else "auto"
        trainer = Trainer(
            accelerator="cpu",
            devices=devices,
            strategy=strategy,
            max_epochs=epochs,
            default_root_dir=folder,
            callbacks=list(callbacks),
            **options,
        )
        trainer.fit(model, InMemoryDataModule(log, chunk_steps=16))
        return model.state_dict()

    def staged(behavior, **settings):
        critic = ConditionalMeanModule(hidden=4, epochs=3, batch_size=20)
        return MixedAC(0.8, RandomFeatures(4, 2), behavior, critic, **{"ridge": 0.01, "published": True} | settings)

    def staged_values(model):
        fit(model, discrete)
        return model(discrete.starts)

    discrete = Chain(ending=0.3).record(31, 8)
    # Three episodes in three splits leave one rank with nothing in each.
    continuous = make_problem("lqr", horizon=15).record(3)
    continuous = replace(continuous, action=continuous.action.tanh())
    alone = ConditionalMeanModule(RandomFeatures(4, 2), hidden=4, batch_size=20)
    return {
        "studentized": fit(staged(SoftmaxBehavior(), selection="studentized", solver="exact"), discrete),
        "empty shards": fit(
            staged(MixtureBehavior(hidden=8, epochs=3, batch_size=4), solver=AdamWSolver(iterations=20)), continuous
        ),
        "default": {"values": staged_values(staged(None, published=False, ridge=None))},
        "critic alone": fit(alone, discrete, epochs=3),
        "default value alone": {"values": staged_values(MixedACValueModule(alone.features, 0.8, critic=alone))},
        "exact value alone": fit(
            MixedACValueModule(alone.features, 0.8, critic=alone, solver="exact", published=True), discrete
        ),
        "value alone": fit(
            MixedACValueModule(alone.features, 0.8, critic=alone, solver=AdamWSolver(iterations=20), published=True),
            discrete,
            callbacks=[SelfNormalizedRatios()],
        ),
    }


if __name__ == "__main__":
    weights = fit_all(int(sys.argv[1]), sys.argv[2])
    torch.save(weights, Path(sys.argv[2], f"rank{torch.distributed.get_rank()}.pt"))
    torch.distributed.barrier()
