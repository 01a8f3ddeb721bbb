"""Has a library write the episodes of ``clean.csv``: ``python record.py d3rlpy|rllib|torchrl|xport``.

Run it in this folder, in an environment that has that library. The files here are from d3rlpy 2.8.1, Ray 2.61.0,
TorchRL 0.15.0 and pyreadstat 1.3.9. ``clean.csv`` holds twelve simulated walks, which stop at the goal or after
six steps.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

CLEAN = pd.read_csv(Path(__file__).with_name("clean.csv"))
STATE, NEXT = (CLEAN[[f"{name}_0", f"{name}_1"]].to_numpy(np.float32) for name in ("state", "next_state"))
ACTION, REWARD, TERMINAL, TIMEOUT = (CLEAN[name].to_numpy() for name in ("action", "reward", "terminal", "timeout"))


def xport():
    import pyreadstat

    # Names have eight letters at most. The last row ends in blanks.
    rows = CLEAN.filter(regex="^(?!next|behavior)").assign(note=["the first row"] + [""] * (len(CLEAN) - 1))
    pyreadstat.write_xport(rows, "clean.xpt", file_format_version=5)


def d3rlpy():
    from d3rlpy.dataset import MDPDataset

    with Path("d3rlpy.h5").open("w+b") as file:
        MDPDataset(STATE, ACTION, REWARD.astype(np.float32), TERMINAL, TIMEOUT).dump(file)


def rllib():
    from ray.rllib.offline.json_writer import JsonWriter
    from ray.rllib.policy.sample_batch import SampleBatch

    chance = CLEAN.behavior_prob.to_numpy()
    columns = {"obs": STATE, "new_obs": NEXT, "actions": ACTION, "rewards": REWARD, "action_prob": chance}
    columns |= {"terminateds": TERMINAL == 1, "truncateds": TIMEOUT == 1, "action_dist_inputs": STATE}
    columns |= {"eps_id": CLEAN.episode.to_numpy() + 10**17, "t": CLEAN.step.to_numpy()}
    writer = JsonWriter(folder := tempfile.mkdtemp())
    for start in range(0, len(CLEAN), 16):  # Batches begin and end in the middle of episodes.
        batch = SampleBatch({key: values[start : start + 16] for key, values in columns.items()})
        writer.write(batch.as_multi_agent() if start % 32 else batch)
    Path("rllib.json").write_bytes(next(Path(folder).iterdir()).read_bytes())


def torchrl():
    import gymnasium
    import torch
    from torchrl.envs import GymWrapper

    class Replay(gymnasium.Env):
        observation_space, action_space, row = gymnasium.spaces.Box(-9, 9, (2,)), gymnasium.spaces.Discrete(2), 0

        def reset(self, **_):
            return STATE[self.row % len(STATE)], {}

        def step(self, action):
            row, self.row = self.row, self.row + 1
            return NEXT[row], REWARD[row], bool(TERMINAL[row]), bool(TIMEOUT[row]), {}

    env = GymWrapper(replay := Replay())

    def logger(data):
        return data.set("action", torch.eye(2, dtype=torch.int64)[ACTION[replay.row]])

    data = env.rollout(len(CLEAN), logger, break_when_any_done=False, trust_policy=True)
    np.savez_compressed("torchrl.npz", **{key: values.numpy() for key, values in data.flatten_keys("/").items()})


if __name__ == "__main__":
    {"d3rlpy": d3rlpy, "rllib": rllib, "torchrl": torchrl, "xport": xport}[sys.argv[1]]()
