import numpy as np
import pytest
import torch

from mixedac_pl.logs import read_log


@pytest.fixture(params=range(6))
def drawn(request, make_frame):
    """Half of these logs have many episodes with the same states and actions, and all have gaps."""
    frame = make_frame(request.param, episodes=30, steps=3 + request.param, tabular=request.param % 2 == 0)
    return frame.sample(frac=0.95, random_state=0).sort_index(), np.random.default_rng(request.param)


def test_row_order_column_order_and_episode_names_do_not_matter(drawn, same):
    frame, random = drawn
    names = [f"user {name}" for name in random.permutation(30)]
    changed = frame.assign(episode=[names[e] for e in frame.episode], step=frame.step + 7)
    same(read_log(changed.iloc[random.permutation(len(frame)), random.permutation(frame.shape[1])]), read_log(frame))


@pytest.mark.parametrize("scale", [1e-20, 3.7, -2.0])
def test_scaling_the_rewards_changes_nothing_else(drawn, same, scale):
    frame, _ = drawn
    plain, scaled = read_log(frame), read_log(frame.assign(reward=frame.reward * scale))
    same(plain, scaled, but=["reward"])
    assert torch.equal(plain.episodes.reward * scale, scaled.episodes.reward)


def test_the_policy_columns_do_not_move_episodes(drawn, same):
    frame, _ = drawn
    bare = read_log(frame.drop(columns=["behavior_prob", "target_prob"]))
    same(bare, read_log(frame), but=["behavior_logprob", "behavior_probs", "target_logprob"])


def test_episodes_passed_in_come_out_in_the_same_order(drawn, same):
    frame, random = drawn
    episodes = read_log(frame).episodes
    same(read_log(episodes.select(torch.from_numpy(random.permutation(len(episodes))))), episodes)


def test_equal_episodes_are_not_sorted_by_their_rewards(make_frame):
    episodes = read_log(make_frame(episodes=2000, steps=1, tabular=True).assign(terminal=1, action=0)).episodes
    assert abs(np.corrcoef(episodes.reward, np.arange(2000))[0, 1]) < 0.1
