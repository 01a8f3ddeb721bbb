"""``make gpu``: the device tests and one timing on real CUDA."""

import subprocess
import sys
import time
from pathlib import Path

import torch
from lightning.pytorch import Trainer

from mixedac_pl import MixedAC, SelfTuningMixedAC
from mixedac_pl.datamodules import InMemoryDataModule
from mixedac_pl.envs import make_problem
from mixedac_pl.modules.training.runner import quiet_lightning

EPISODES = 2000


def main() -> int:
    """Return the tests' exit code."""
    if not (count := torch.cuda.device_count()):
        print(f"There is no CUDA device here (torch {torch.__version__}), so no test and no timing was run.")
        return 0
    if count < 2:
        print("There is one CUDA device here, so the test of two ranks is skipped.")
    tests = Path(__file__).parents[1] / "tests/devices"
    code = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "-rs", tests, "-k", "real_gpus"], check=False
    ).returncode
    problem = make_problem("lqr")
    print(f"\nA fit to {EPISODES * problem.horizon:,} steps, on {torch.cuda.get_device_name()}:\n")
    print("| model | device | seconds | J |\n|---|---|---|---|")
    for kind in (MixedAC, SelfTuningMixedAC):
        for accelerator in ("cpu", "cuda"):
            # The first, small fit pays for imports and for loading kernels.
            for episodes in (20, EPISODES):
                model, data = kind(problem.gamma), InMemoryDataModule(problem.record(episodes), policy=problem.target)
                began = time.perf_counter()
                with quiet_lightning():
                    Trainer(accelerator=accelerator, devices=1, barebones=True).fit(model, data)
            print(
                f"| {kind.__name__} | {accelerator} | {time.perf_counter() - began:.1f} | {model.estimate.value:.4f} |"
            )
    return code


if __name__ == "__main__":
    sys.exit(main())
