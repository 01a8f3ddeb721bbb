import gzip
import json
import pickle

import h5py
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import torch

from mixedac_pl.logs import LogOptions, read_log


def d4rl(frame):
    return {
        "observations": frame[["state_x", "state_y"]].to_numpy(),
        "actions": frame.action.to_numpy(),
        "rewards": frame.reward.to_numpy()[:, None],
        "terminals": frame.terminal.to_numpy(bool),
        "timeouts": (frame.step == frame.step.max()).to_numpy(),
        "behavior_prob": frame.behavior_prob.to_numpy(),
        "infos/target_prob": frame.target_prob.to_numpy(),
    }


def flat(frame):
    return {name.removeprefix("infos/"): values for name, values in d4rl(frame).items()}


def listed(frame):
    return frame.assign(state=frame[["state_x", "state_y"]].to_numpy().tolist()).drop(columns=["state_x", "state_y"])


def write_hdf5(frame, path):
    with h5py.File(path, "w") as file:
        file.update(d4rl(frame) | {"metadata/weights": np.zeros((3, 3))})


def write_shards(frame, path):
    path.mkdir()
    (path / "_SUCCESS").touch()
    frame[:0].to_parquet(path / "part-0.parquet")
    frame[:13].to_parquet(path / "part-2.parquet")
    frame[13:].astype({"action": float}).iloc[:, ::-1].to_parquet(path / "part-10.parquet")


def write_lines(frame):
    return "\n".join(map(json.dumps, frame.to_dict("records")))


FILES = {
    "log.csv": lambda f, path: f.to_csv(path, index=False),
    "log.tsv.gz": lambda f, path: f.to_csv(path, sep="\t", index=False),
    "log.parquet": lambda f, path: f.to_parquet(path, row_group_size=5),
    "lists.parquet": lambda f, path: listed(f).to_parquet(path),
    "shards": write_shards,
    "hive": lambda f, path: f.to_parquet(path, partition_cols=["episode"]),
    "log.jsonl": lambda f, path: path.write_text(write_lines(f)),
    "lists.jsonl.gz": lambda f, path: path.write_bytes(gzip.compress(write_lines(listed(f)).encode())),
    "rows.json": lambda f, path: path.write_text(json.dumps(f.to_dict("records"), indent=1)),
    "columns.json": lambda f, path: path.write_text(json.dumps(f.to_dict("list"))),
    "log.xlsx": lambda f, path: f.to_excel(path, startrow=2, startcol=1),
    "log.npz": lambda f, path: np.savez_compressed(path, **d4rl(f)),
    "log.hdf5": write_hdf5,
}

OBJECTS = {
    "indexed pandas": lambda f: f.set_index(["episode", "step"]).astype({"action": "category"}),
    "nullable pandas": lambda f: f.convert_dtypes(),
    "pandas of lists": listed,
    "polars": pl.from_pandas,
    "lazy polars with structs": lambda f: (
        pl.from_pandas(f).lazy().with_columns(state=pl.struct(x="state_x", y="state_y")).drop("state_x", "state_y")
    ),
    "arrow": pa.table,
    "rows": lambda f: f.to_dict("records"),
    "named tuples": lambda f: f.itertuples(index=False),
    "structured array": lambda f: f.to_records(index=False),
    "flat arrays": flat,
    "flat tensors": lambda f: {name: torch.tensor(values) for name, values in flat(f).items()},
    "a mapping for each episode": lambda f: [flat(rows) for _, rows in f.groupby("episode")],
    "a frame for each episode": lambda f: [rows.drop(columns="episode") for _, rows in f.groupby("episode")],
    "lists of episodes": lambda f: {name: np.split(values, 8) for name, values in flat(f).items()},
    "episodes on the first axis": lambda f: {n: v.reshape(8, 4, *v.shape[1:]) for n, v in flat(f).items()},
}


@pytest.mark.parametrize("name", FILES)
def test_every_file_format_gives_the_same_episodes(name, frame, tmp_path, same):
    frame = frame.round(9) if name.endswith("xlsx") else frame  # A workbook keeps 15 digits.
    FILES[name](frame, tmp_path / name)
    same(read_log(tmp_path / name), read_log(frame))


@pytest.mark.parametrize("kind", OBJECTS)
def test_every_object_gives_the_same_episodes(kind, frame, same):
    same(read_log(OBJECTS[kind](frame)), read_log(frame))


def test_an_episodes_extra_state_closes_it_and_one_flag_tells_its_end():
    episodes = read_log(
        [
            {"states": torch.arange(n + 1.0), "actions": [0] * n, "rewards": np.ones(n), "terminal": n == 5}
            for n in range(1, 6)
        ]
    ).episodes
    assert sorted(episodes.length.tolist()) == [1, 2, 3, 4, 5]
    assert torch.equal(episodes.terminal, episodes.length == 5)
    assert torch.equal(episodes.last_state[~episodes.terminal, 0].long(), episodes.length[~episodes.terminal])


def test_arrays_of_unequal_length_are_refused(frame, refusal):
    assert "actions has 31 rows" in refusal(flat(frame) | {"actions": np.zeros(31)})


def test_vectors_of_unequal_length_are_refused(frame, tmp_path, refusal):
    frame = listed(frame)
    frame.at[5, "state"] = [1.0]
    assert "position 5: state is '[1.0]'. Most of its lists have 2 values" in refusal(frame)
    (tmp_path / "shards").mkdir()
    frame[:5].to_parquet(tmp_path / "shards/a.parquet")
    frame[5:].to_parquet(tmp_path / "shards/b.parquet")
    assert "b.parquet, row 1: from here on, state has lists of another length" in refusal(tmp_path / "shards")


def test_shards_with_other_columns_are_refused(frame, tmp_path, refusal):
    pq.write_table(pa.table(frame), tmp_path / "a.parquet")
    pq.write_table(pa.table(frame.drop(columns="terminal")), tmp_path / "b.parquet")
    assert "differ in the columns terminal" in refusal(tmp_path)


@pytest.mark.parametrize("name", ["log.parquet", "log.jsonl", "log.xlsx", "log.npz", "log.hdf5"])
def test_a_cut_off_file_is_refused(name, frame, tmp_path, save, refusal):
    FILES[name](frame, tmp_path / name)
    assert "cut off" in refusal(save((tmp_path / name).read_bytes()[:-100], name))


def test_the_sheet_with_the_log_is_found_or_asked_for(frame, tmp_path, refusal):
    def write(*logs):
        with pd.ExcelWriter(tmp_path / "log.xlsx") as book:
            pd.DataFrame({"notes": ["a trial"]}).to_excel(book, sheet_name="About")
            for title in logs:
                frame.to_excel(book, sheet_name=title, startrow=1)
        return tmp_path / "log.xlsx"

    assert read_log(write("May")).name == f"{tmp_path / 'log.xlsx'} (sheet May)"
    assert "May, June. Choose with --sheet" in refusal(write("May", "June"))
    assert "June" in read_log(write("May", "June"), LogOptions(sheet="june")).name


class Touch:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


def test_reading_runs_no_code_and_follows_no_link(frame, tmp_path, save, refusal):
    trap = Touch(tmp_path / "touched")
    np.savez(tmp_path / "log.npz", **flat(frame), extra=np.array([trap]))
    assert "never loaded" in refusal(tmp_path / "log.npz")
    assert "never loaded" in refusal(save(pickle.dumps(trap), "log.pkl"))
    assert not trap.path.exists()
    write_hdf5(frame, tmp_path / "other.h5")
    with h5py.File(tmp_path / "log.h5", "w") as file:
        file["rewards"] = h5py.ExternalLink("other.h5", "rewards")
    assert "not followed" in refusal(tmp_path / "log.h5")


def test_what_is_no_log_is_refused(frame, tmp_path, save, refusal):
    save(frame)
    assert "Did you mean log.csv?" in refusal(tmp_path / "lgo.csv")
    assert "neither Parquet shards nor a Minari dataset" in refusal(tmp_path)
    assert "no named columns" in refusal(np.zeros((20, 4)))
    assert "is empty" in refusal([])


def test_a_list_column_is_found_however_late_it_is_first_filled(make_frame, tmp_path):
    frame = listed(make_frame(episodes=1, steps=1100))
    frame.assign(next_state=[None] * 1099 + [[7.0, 8.0]]).to_parquet(tmp_path / "log.parquet")
    assert read_log(tmp_path / "log.parquet").episodes.last_state[-1].tolist() == [7, 8]
