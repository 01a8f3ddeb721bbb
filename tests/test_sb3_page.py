import re
from pathlib import Path

import gymnasium
import numpy as np
from stable_baselines3 import DQN

PAGE = Path(__file__).parents[1] / "docs/sb3.md"


def rolled_out(model, episodes=20, steps=80):
    """The greedy policy's discounted return, over the first episode of each of several environments."""
    env = gymnasium.make_vec("CartPole-v1", episodes)
    state, alive, total = env.reset(seed=0)[0], np.ones(episodes), 0.0
    for step in range(steps):
        state, reward, terminal, _, _ = env.step(model.predict(state, deterministic=True)[0])
        total, alive = total + 0.95**step * (alive * reward).mean(), alive * ~terminal
    return total


def test_the_page_picks_a_checkpoint_that_is_among_the_best(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", PAGE.read_text(encoding="utf-8"), re.DOTALL)), names)
    true = {name: rolled_out(DQN.load(f"checkpoints/{name}")) for name in names["targets"]}
    best, mean = max(true.values()), np.mean(list(true.values()))
    assert len(true) == 10
    assert best - true[names["comparison"].pick] < (best - mean) / 2
