"""The files of Stata, SAS, robomimic, LeRobot and Vowpal Wabbit."""

from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest

from mixedac_pl.logs import LogOptions, open_log, read_log, read_query, table

RECORDED = Path(__file__).parents[1] / "recorded"
STATE = ["state_x", "state_y"]


@pytest.mark.parametrize("version", [114, 118])
def test_stata_with_value_labels(version, frame, tmp_path, same, refusal):
    labelled = frame.assign(action=pd.Categorical.from_codes(frame.action, ["usual", "coaching"]))
    labelled.to_stata(tmp_path / "trial", write_index=False, version=version)
    same(read_log(tmp_path / "trial"), read_log(labelled.astype({"action": str})))
    labelled.assign(reward=frame.reward.mask(frame.index == 3)).to_stata(tmp_path / "trial", version=version)
    assert "observation 4: reward is empty" in refusal(tmp_path / "trial")


def test_a_code_that_stata_labels_among_amounts_is_no_amount(frame, tmp_path, refusal):
    frame.assign(reward=[*range(31), 99]).to_stata(tmp_path / "trial", value_labels={"reward": {99: "refused"}})
    assert "observation 32: reward is 'refused'" in refusal(tmp_path / "trial")


def test_a_sas_transport_file_keeps_its_zeros_and_its_last_row(same):
    clean = pd.read_csv(RECORDED / "clean.csv").filter(regex="^(?!next|behavior)")
    same(read_log(RECORDED / "clean.xpt"), read_log(clean))


@pytest.fixture
def robot(frame):
    return frame.drop(columns=["behavior_prob", "target_prob"]).assign(action=frame.reward * 3)


def test_robomimics_demonstrations(robot, tmp_path, same, monkeypatch, refusal):
    with h5py.File(tmp_path / "demos.hdf5", "w") as file:
        file["mask/train"] = [b"demo_0"]
        for number, rows in robot.groupby("episode"):
            demo = file.create_group(f"data/demo_{number}")
            demo.update({"obs/hand": rows[STATE], "obs/camera_image": np.zeros((4, 8, 8, 3), np.uint8)})
            demo.update(actions=rows[["action"]], actions_abs=rows[STATE], states=np.ones((4, 9)))
            demo.update(rewards=rows.reward, dones=rows.terminal)
    log = read_log(tmp_path / "demos.hdf5")
    same(log, read_log(robot))
    assert "robomimic" in log.summary[2]
    monkeypatch.setattr(table, "BATCH_CELLS", 160)
    same(open_log(tmp_path / "demos.hdf5", stream=True), log)
    with h5py.File(tmp_path / "demos.hdf5", "a") as file:
        file["data/demo_6/rewards"][2] = np.nan
    assert "episode demo_6, step 2: rewards is" in refusal(tmp_path / "demos.hdf5")


def test_a_lerobot_dataset(robot, tmp_path, same):
    steps = robot.rename(columns={"episode": "episode_index", "step": "frame_index", "reward": "next.reward"})
    steps = steps.drop(columns=[*STATE, "terminal"]).assign(timestamp=robot.step / 10, index=robot.index, task_index=0)
    steps["observation.state"], steps["action"] = list(robot[STATE].to_numpy()), list(robot[["action"]].to_numpy())
    steps["next.done"], steps["observation.images.top"] = robot.terminal == 1, [{"bytes": b"\xff", "path": "a"}] * 32
    for folder in ("data/chunk-000", "meta"):
        (tmp_path / folder).mkdir(parents=True)
    for number, rows in steps.groupby("episode_index"):
        rows.to_parquet(tmp_path / f"data/chunk-000/episode_{number:06}.parquet")
    (tmp_path / "meta/info.json").write_text("{}")
    pd.DataFrame({"task_index": [0]}).to_parquet(tmp_path / "meta/tasks.parquet")
    log = read_log(tmp_path)
    same(log, read_log(robot))
    assert ("LeRobot" in log.summary[2], log.warnings) == (True, ())
    assert not read_log(tmp_path, LogOptions(timeout="next.done")).episodes.terminal.any()


LINES = "1:2:0.4 | a c:0.5\n2:-1.5:0.6 'id7|user:2 age:3 new |day mon\n\n1:0:0.4 tag| a a\n" * 4


def test_bandit_lines(save, same):
    columns = ["action", "reward", "behavior_prob", "state_a", "state_c", "state_user_age", "state_user_new"]
    rows = [(1, -2, 0.4, 1, 0.5, 0, 0), (2, 1.5, 0.6, 0, 0, 6, 2), (1, 0, 0.4, 2, 0, 0, 0)] * 4
    clean = pd.DataFrame(rows, columns=columns).assign(state_day_mon=[0, 1, 0] * 4, terminal=1)
    log = read_log(save(LINES, "log.txt"), gamma=0.9)
    same(log, read_log(clean, gamma=0.9))
    assert read_query(save("1:0:1 | c:4\n", "query.txt"), log.encoder).states.tolist() == [[0, 4, 0, 0, 0]]


@pytest.mark.parametrize("line", ["| a", "1:2:0.4 3 4 | a", "1:2 | a", "1:2,5:0.4 | a", "1:2:0.4 | a:0,5"])
def test_a_bandit_line_of_another_form_is_refused(line, save, refusal):
    assert "line 17: " in refusal(save(LINES + line, "log.txt"))


def test_bandit_blocks_are_refused(save, refusal):
    assert "--cb_adf" in refusal(save("shared | a\n0:1:0.5 | x\n| y\n\n" * 9, "log.txt"))
