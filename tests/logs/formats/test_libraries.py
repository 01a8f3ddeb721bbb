"""Logs as the libraries of offline RL keep them. Those in ``recorded`` were written by the libraries themselves."""

import base64
import json
import pickle
import sys
from itertools import repeat
from pathlib import Path
from types import SimpleNamespace

import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import torch
from gymnasium import spaces
from stable_baselines3.common.buffers import DictReplayBuffer, ReplayBuffer

from mixedac_pl.logs import LogOptions, read_log
from tests.logs.walks import NEXT, STATE, walks

RECORDED = Path(__file__).parents[1] / "recorded"
BOX, CHANCE = spaces.Box(-9, 9, (2,)), LogOptions(behavior_prob=0.5)


@pytest.fixture
def clean():
    return pd.read_csv(RECORDED / "clean.csv")


@pytest.fixture
def agrees(same):
    def check(source, clean, layout, options=CHANCE):
        same(log := read_log(source, options), read_log(clean))
        assert layout in log.summary[2]
        assert log.warnings == ()

    return check


def test_d3rlpy_files_of_both_formats_and_its_buffer(clean, agrees, tmp_path):
    bare = clean.drop(columns=NEXT)
    agrees(RECORDED / "d3rlpy.h5", bare, "d3rlpy")
    with h5py.File(tmp_path / "first.h5", "w") as file:
        file.update(observations=clean[STATE], actions=clean.action, rewards=clean.reward, discrete_action=True)
        file.update(terminals=clean.terminal * 1.0, episode_terminals=(clean.terminal | clean.timeout) * 1.0)
    agrees(tmp_path / "first.h5", bare, "d3rlpy")
    with h5py.File(RECORDED / "d3rlpy.h5") as file:
        episodes = [{key: file[f"{key}_{at}"][()] for key in file["columns"].asstr()} for at in range(12)]
    agrees(SimpleNamespace(episodes=episodes, transition_picker=None), bare, "d3rlpy")
    online = [SimpleNamespace(serialize=episode.copy) for episode in episodes]
    agrees(SimpleNamespace(episodes=online, transition_picker=None), bare, "d3rlpy")


def test_rllib_batches_in_a_file_or_a_folder(clean, agrees, tmp_path):
    agrees(RECORDED / "rllib.json", clean, "RLlib", LogOptions())
    for at, line in enumerate((RECORDED / "rllib.json").read_text().splitlines()):
        (tmp_path / f"output-{9 - at}.json").write_text(line)
    agrees(tmp_path, clean, "RLlib", LogOptions())
    batches = [
        json.loads(line) | {"type": "", "note": "a"} for line in (RECORDED / "rllib.json").read_text().splitlines()
    ]
    (tmp_path / "list.json").write_text(json.dumps(batches))
    agrees(tmp_path / "list.json", clean, "RLlib", LogOptions())


def test_a_packed_column_of_rllib_runs_no_code(save, refusal, tmp_path):
    class Touch:
        def __reduce__(self):
            return Path.touch, (tmp_path / "touched",)

    packed = base64.b64encode(pa.compress(pickle.dumps(Touch()), "lz4", asbytes=True)).decode()
    line = json.dumps({"type": "SampleBatch", "obs": packed, "new_obs": packed, "rewards": [1]})
    assert "line 1: obs is packed" in refusal(save(line, "log.json"))
    assert not (tmp_path / "touched").exists()
    two = {"type": "MultiAgentBatch", "policy_batches": {"a": {}, "b": {}}}
    assert "not that of one policy" in refusal(save(json.dumps(two), "log.json"))


def rllib_columns(rows):
    names = {"eps_id": "episode", "t": "step", "obs": STATE, "new_obs": NEXT, "actions": "action", "rewards": "reward"}
    columns = names | {"terminateds": "terminal", "truncateds": "timeout", "action_prob": "behavior_prob"}
    return {key: rows[name].to_numpy().tolist() for key, name in columns.items()}


def test_rllib_parquet_with_packed_states(clean, agrees, tmp_path):
    columns = rllib_columns(clean)
    for key in ("obs", "new_obs"):
        packed = (pa.compress(pickle.dumps(np.array(row)), "lz4", asbytes=True) for row in columns[key])
        columns[key] = [base64.b64encode(one).decode() for one in packed]
    pd.DataFrame(columns).to_parquet(tmp_path / "1_000000_000000.parquet")
    agrees(tmp_path, clean, "RLlib", LogOptions())


def test_rllib_episodes_whose_first_batch_is_lost_are_no_starts(clean, save):
    assert read_log(save(json.dumps(rllib_columns(clean[2:])), "log.json")).start_count == clean.episode.nunique() - 1


def test_rllibs_certainty_under_epsilon_greedy_is_not_taken_for_a_probability(clean, save, same):
    log = read_log(save(json.dumps(rllib_columns(clean.assign(behavior_prob=1))), "log.json"))
    same(log, read_log(clean.drop(columns="behavior_prob")))
    assert "action_prob is left out" in log.summary[2]


def test_actions_that_may_be_scaled_need_to_be_named(clean, save, refusal, same):
    scaled = clean.assign(action=np.linspace(-1, 1, len(clean)))
    buffer = filled([scaled], 100, spaces.Box(-2, 2))
    arrays = {name: getattr(buffer, name) for name in ("observations", "actions", "rewards", "dones", "timeouts")}
    for source in (arrays, path := save(json.dumps(rllib_columns(scaled)), "log.json")):
        assert "scales actions to [-1, 1]" in refusal(source)
    same(read_log(path, LogOptions(action="actions")), read_log(scaled))
    wide = scaled.assign(action=2 * scaled.action)
    same(read_log(save(json.dumps(rllib_columns(wide)), "log.json")), read_log(wide))


def test_rllibs_old_dones_at_a_common_length_need_a_flag(clean, save, refusal, same):
    at_limit = clean.step == clean.step.max()
    limited = clean.assign(terminal=(clean.terminal | clean.timeout) & ~at_limit, timeout=at_limit)
    columns = rllib_columns(limited)
    columns["dones"] = np.logical_or(columns.pop("terminateds"), columns.pop("truncateds")).tolist()
    path = save(json.dumps(columns), "log.json")
    assert "set --timeout time_limit. If not, set --terminal dones" in refusal(path)
    same(read_log(path, LogOptions(timeout="time_limit")), read_log(limited))
    assert read_log(path, LogOptions(terminal="dones")).episodes.terminal.all()


def test_torchrl_batches_that_begin_in_mid_episode_and_its_buffer(clean, agrees):
    with np.load(RECORDED / "torchrl.npz") as archive:
        flat = {key.replace("/", "_"): values for key, values in archive.items()}
    flat["collector_traj_ids"] = clean.episode.to_numpy()

    class Buffer:
        def __len__(self):
            return len(clean)

        def __getitem__(self, rows):
            return {key: values[rows] for key, values in flat.items()}

        def __iter__(self):
            return repeat(self[[5, 1]])

    batches = [Buffer()[at : at + 7] for at in range(0, len(clean), 7)]
    for source in (batches, [{key: one[None] for key, one in batch.items()} for batch in batches], Buffer()):
        agrees(source, clean, "TorchRL")


def test_torchrl_flat_and_padded_by_trajectory(clean, agrees):
    agrees(RECORDED / "torchrl.npz", clean, "TorchRL")
    mask = np.arange(6) < clean.groupby("episode").size().to_numpy()[:, None]
    padded = {"next": {}, "collector": {"mask": torch.tensor(mask)}}
    with np.load(RECORDED / "torchrl.npz") as flat:
        for key, values in flat.items():
            grid = np.zeros((*mask.shape, *values.shape[1:]), values.dtype)
            grid[mask] = values
            (padded["next"] if "/" in key else padded)[key.removeprefix("next/")] = torch.tensor(grid)
    agrees(padded, clean, "TorchRL")


def filled(streams, size, actions=None, kind=ReplayBuffer, space=BOX, observe=np.asarray, **options):
    buffer = kind(size * len(streams), space, actions or spaces.Discrete(2), "cpu", len(streams), **options)
    for at in range(len(streams[0])):
        rows = pd.concat([stream[at : at + 1] for stream in streams])
        infos = [{"TimeLimit.truncated": bool(flag)} for flag in rows.timeout]
        done = rows.terminal | rows.timeout
        buffer.add(observe(rows[STATE]), observe(rows[NEXT]), rows.action.to_numpy(), rows.reward, done, infos)
    return buffer


def as_table(streams, *, wrapped=False):
    """Once a buffer has wrapped around, its oldest episodes are no starts."""
    marked = (one.assign(episode_offset=(one.episode == one.episode.min()) * int(wrapped)) for one in streams)
    return pd.concat(one.assign(episode=one.episode + 1000 * at) for at, one in enumerate(marked))


@pytest.mark.parametrize("as_arrays", [False, True])
@pytest.mark.parametrize(("envs", "size"), [(1, 100), (3, 100), (1, 37), (3, 37)])
def test_sb3_buffers_that_are_partly_filled_or_wrapped_around(envs, size, as_arrays, agrees):
    streams = [walks(seed=seed)[:63] for seed in range(envs)]
    buffer = filled(streams, size)
    names = ("observations", "next_observations", "actions", "rewards", "dones", "timeouts")
    source = {name: getattr(buffer, name) for name in names} if as_arrays else buffer
    agrees(source, as_table([one[-size:] for one in streams], wrapped=size < 63), "Stable-Baselines3")


def test_sb3_buffers_that_save_memory(same):
    stream = walks()[:63].assign(terminal=lambda rows: rows.terminal | rows.timeout, timeout=0)
    log = read_log(filled([stream], 37, optimize_memory_usage=True, handle_timeout_termination=False), CHANCE)
    same(log, read_log(as_table([stream[-36:]], wrapped=True).drop(columns=NEXT)))
    assert "does not tell time limits" in log.summary[2]


@pytest.mark.parametrize(
    ("low", "high", "stored"), [(0, 10, "scaled"), (0, 1, "scaled"), (0, 1, "raw"), (-2, 2, "raw")]
)
def test_sb3_actions_come_in_the_units_of_their_space(low, high, stored):
    stream, share = walks(), np.random.default_rng(0).random(len(walks()))
    taken = low + share * (high - low)
    buffer = filled([stream.assign(action=taken if stored == "raw" else 2 * share - 1)], 300, spaces.Box(low, high))
    assert sorted(read_log(buffer).episodes.action.flatten().tolist()) == pytest.approx(sorted(taken), abs=1e-5)


def test_sb3_dict_observations_keep_their_order_and_kind():
    space = spaces.Dict([("z", spaces.Box(-9, 9)), ("far", spaces.Discrete(2))])

    def observe(rows):
        return {"z": rows.to_numpy()[:, :1], "far": (rows.to_numpy()[:, 0] > 0.5) * 1}

    encoder = read_log(filled([walks()], 300, kind=DictReplayBuffer, space=space, observe=observe)).encoder
    assert encoder.given == ("observations_z_0", "observations_far_0")
    assert encoder.columns[0].categories == ("0", "1")


def test_a_timeout_takes_back_a_column_called_done(clean, same):
    table = clean.assign(done=clean.terminal | clean.timeout).drop(columns="terminal")
    same(read_log(table, LogOptions(terminal="done")), read_log(clean))


def test_a_delta_table_has_only_the_files_that_count(clean, agrees, refusal, tmp_path):
    deltalake = pytest.importorskip("deltalake")
    deltalake.write_deltalake(
        tmp_path, clean.assign(reward=clean.reward.where(clean.step > 0, 99.0)), partition_by="action"
    )
    deltalake.DeltaTable(tmp_path).update({"reward": "1.5"}, predicate="reward = 99")
    agrees(tmp_path, clean.assign(reward=clean.reward.where(clean.step > 0, 1.5)), "Delta Lake", LogOptions())
    assert "Name that folder itself" in refusal(tmp_path / "action=1")
    assert "no fixed order" in refusal(tmp_path, ignore=["step", "timeout", "terminal"])


def test_rows_that_a_delta_table_marks_as_deleted_do_not_count(clean, agrees, tmp_path):
    deltalake = pytest.importorskip("deltalake")
    deltalake.write_deltalake(tmp_path, clean, configuration={"delta.enableDeletionVectors": "true"})
    deltalake.DeltaTable(tmp_path).delete("episode > 8")
    agrees(tmp_path, clean[clean.episode <= 8], "Delta Lake", LogOptions())


def test_a_delta_table_is_refused_without_its_library(clean, refusal, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "deltalake", None)
    (tmp_path / "_delta_log").mkdir()
    clean.to_parquet(tmp_path / "part-0.parquet")
    assert "install deltalake" in refusal(tmp_path)


def grid(kind, episodes, steps):
    random = np.random.default_rng(0)
    noise, action = random.normal(size=(episodes, steps, 2)), random.integers(2, size=(episodes, steps))
    state = {
        "walk": noise.cumsum(1),
        "drift": 0.01 * noise + np.arange(steps)[:, None],
        "led by the action": 0.3 * noise + np.roll(action, 1, 1)[..., None],
        "labels": np.array(list("abc"))[(noise[..., 0] > 1).cumsum(1) % 3],
    }.get(kind, noise)
    arrays = {"state": state, "action": action, "reward": random.normal(size=action.shape)}
    if kind == "flags":
        arrays["terminal"] = np.tile(np.arange(steps) == steps - 1, (episodes, 1))
    return arrays | ({"next_state": np.roll(state, -1, 1)} if kind == "next states" else {})


@pytest.mark.parametrize("shape", [(6, 200), (200, 6), (30, 30)])
@pytest.mark.parametrize("kind", ["walk", "drift", "led by the action", "labels", "flags", "next states"])
def test_the_axis_of_time_is_told_from_that_of_episodes(kind, shape, same):
    arrays = grid(kind, *shape)
    told = read_log(arrays, LogOptions(time_axis=1))
    assert told.start_count == shape[0]
    same(read_log(arrays), told)
    same(read_log({key: values.swapaxes(0, 1) for key, values in arrays.items()}), told)


def test_axes_that_nothing_tells_apart_need_the_flag(refusal):
    assert "--time-axis" in refusal(arrays := grid("noise", 20, 30))
    assert read_log(arrays, LogOptions(time_axis=0)).start_count == 30


@pytest.mark.parametrize("axis", [0, 1])
def test_environments_side_by_side_hold_several_episodes_each(axis, same):
    streams = [walks(seed=seed)[:63] for seed in range(3)]
    columns = {"state": STATE, "action": "action", "reward": "reward", "terminal": "terminal", "timeout": "timeout"}
    arrays = {key: np.stack([one[names] for one in streams], 1 - axis) for key, names in columns.items()}
    same(read_log(arrays | {"behavior_prob": 0.5}), read_log(as_table(streams).drop(columns=NEXT)))
