import subprocess
import sys
from pathlib import Path

import torch

from tests.evaluation import ddp_cases


def test_two_processes_fit_every_stage_as_one_does(tmp_path):
    command = [sys.executable, "-m", ddp_cases.__name__, "2", str(tmp_path)]
    subprocess.run(command, check=True, timeout=600, cwd=Path(__file__).parents[2])
    alone = ddp_cases.fit_all(1, tmp_path)
    for rank in (0, 1):
        torch.testing.assert_close(
            torch.load(tmp_path / f"rank{rank}.pt", weights_only=True), alone, rtol=1e-6, atol=1e-7
        )
