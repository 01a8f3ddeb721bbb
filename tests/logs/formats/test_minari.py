import json

import gymnasium as gym
import numpy as np
import pytest

from mixedac_pl.logs import LogOptions, open_log, read_log, table

minari = pytest.importorskip("minari")
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

SPACE = gym.spaces.Dict({"x": gym.spaces.Box(-np.inf, np.inf, (1,), np.float64), "y": gym.spaces.Discrete(9)})


@pytest.fixture
def closed(make_frame):
    frame = make_frame(steps=5).drop(columns="target_prob").astype({"action": float})
    frame = frame.assign(state_y=frame.step, terminal=(frame.step == 3) & (frame.episode % 2 == 1))
    frame.loc[frame.step == 4, ["action", "reward", "behavior_prob"]] = np.nan
    return frame


@pytest.fixture
def write(tmp_path, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))

    def create(frame, storage, *, last_observation=True, space=SPACE, observe=None):
        buffers = []
        for _, rows in frame.groupby("episode"):
            steps, seen = rows[:-1], rows if last_observation else rows[:-1]
            chance = steps.behavior_prob.to_numpy()
            buffer = minari.data_collector.EpisodeBuffer(
                observations=observe or {"y": seen.state_y.to_numpy(), "x": seen[["state_x"]].to_numpy()},
                actions=steps.action.to_numpy(int),
                rewards=list(steps.reward),
                terminations=list(steps.terminal),
                truncations=list((steps.step == 3) & ~steps.terminal),
                infos={"behavior_prob": np.r_[1.0, chance] if last_observation else chance},
            )
            buffers.append(buffer)
        dataset = minari.create_dataset_from_buffers(
            "trial-v0", buffers, observation_space=space, action_space=gym.spaces.Discrete(2), data_format=storage
        )
        return dataset, tmp_path / "trial-v0"

    return create


@pytest.mark.parametrize("storage", ["hdf5", "arrow", "parquet"])
@pytest.mark.parametrize("last_observation", [True, False])
def test_a_dataset_written_by_minari_equals_its_table(storage, last_observation, closed, write, same):
    _, folder = write(closed, storage, last_observation=last_observation)
    log, rows = read_log(folder), closed if last_observation else closed[closed.step < 4]
    same(log, read_log(rows, LogOptions(categorical="state_y")))
    assert [(c.name, c.numbered) for c in log.encoder.columns] == [
        ("observations_x_0", False),
        ("observations_y", True),
    ]


def test_a_loaded_dataset_and_a_streamed_one_equal_the_folder(closed, write, same, monkeypatch):
    dataset, folder = write(closed, "hdf5")
    whole = read_log(folder)
    same(read_log(dataset), whole)
    monkeypatch.setattr(table, "BATCH_CELLS", 160)
    same(open_log(folder / "data", stream=True), whole)


def test_the_environment_that_a_dataset_names_is_not_built(closed, write, monkeypatch):
    _, folder = write(closed, "hdf5")
    metadata = {"data_format": "hdf5", "total_episodes": 3, "env_spec": gym.spec("CartPole-v1").to_json()}
    (folder / "data/metadata.json").write_text(json.dumps(metadata))
    monkeypatch.setattr(gym, "make", pytest.fail)
    assert read_log(folder).episodes.steps == 32


@pytest.mark.parametrize("storage", ["hdf5", "arrow"])
def test_discrete_observations_are_categories_at_any_depth(storage, closed, write):
    space = gym.spaces.Tuple([gym.spaces.Discrete(3), gym.spaces.Box(0, 9, (1,)), gym.spaces.MultiDiscrete([5, 5])])
    seen = (np.arange(5) % 3, np.ones((5, 1), np.float32), np.c_[np.arange(5), np.ones(5, int)])
    dataset, folder = write(closed, storage, space=space, observe=seen)
    # Minari cannot load its own Arrow files where an info is one number.
    for source in [folder, dataset] if storage == "hdf5" else [folder]:
        assert [len(column.categories or ()) for column in read_log(source).encoder.columns] == [3, 0, 5, 1]


def test_images_are_not_taken_for_numbers(closed, write, refusal):
    images = list(np.zeros((5, 32, 32), np.uint8))
    _, folder = write(closed, "hdf5", space=gym.spaces.Box(0, 255, (32, 32), np.uint8), observe=images)
    assert "images" in refusal(folder)


@pytest.mark.parametrize("storage", ["hdf5", "arrow"])
def test_a_dict_observation_comes_in_the_order_of_its_space(storage, tmp_path, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    space = gym.spaces.Dict([(key, gym.spaces.Box(-9, 9, (1,), np.float64)) for key in "zam"])
    steps = {"actions": [0, 1], "rewards": [0.0, 1.0], "terminations": [False, True], "truncations": [False, False]}
    observations = {key: np.arange(3.0)[:, None] for key in "amz"}
    episodes = [minari.data_collector.EpisodeBuffer(observations=observations, **steps) for _ in range(6)]
    spaces = {"observation_space": space, "action_space": gym.spaces.Discrete(2)}
    minari.create_dataset_from_buffers("order-v0", episodes, data_format=storage, **spaces)
    for source in (tmp_path / "order-v0", minari.load_dataset("order-v0")):
        assert read_log(source).encoder.given == tuple(f"observations_{key}_0" for key in "zam")
