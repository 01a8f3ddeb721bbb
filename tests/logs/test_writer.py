import re
from pathlib import Path

import pytest
import torch

from mixedac_pl.errors import InputError
from mixedac_pl.logs import StateEncoder, read_log, read_query, write_log, write_states

NAMES = ["log.csv", "log.tsv.gz", "log.parquet"]
KINDS = {
    "labels": lambda f: f.drop(columns="target_prob").assign(
        action=f.action.map({0: "a, b", 1: "c"}), target_action="c"
    ),
    "continuous with gaps": lambda f: f.assign(action=f.reward * 1e-20).drop(index=[1, 14]),
    "blocks": lambda f: f.assign(episode=0, step=f.index, terminal=0),
}


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("kind", KINDS)
def test_a_written_log_reads_back_exactly(kind, name, frame, tmp_path, same):
    episodes = read_log(read_log(KINDS[kind](frame)).episodes).episodes
    write_log(episodes, tmp_path / name)
    same(read_log(tmp_path / name), episodes)


@pytest.mark.parametrize("name", NAMES)
def test_written_states_read_back_exactly_with_their_extras_apart(name, tmp_path):
    states = torch.randn(5, 12, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    write_states(states, tmp_path / name, extras={"reference_value": states[:, 0] / 100})
    query = read_query(tmp_path / name, StateEncoder.numeric(12))
    assert torch.equal(query.states, states)
    assert query.extras["reference_value"].tolist() == (states[:, 0] / 100).tolist()


def test_nothing_is_overwritten_unasked(frame, save):
    path, episodes = save("mine"), read_log(frame).episodes
    with pytest.raises(InputError, match="already exists"):
        write_log(episodes, path)
    assert path.read_text() == "mine"
    write_log(episodes, path, names=["speed", "state_angle"], overwrite=True)
    assert read_log(path).encoder.given == ("state_speed", "state_angle")


def test_a_label_is_not_written_as_a_formula(frame, tmp_path):
    write_log(read_log(frame.assign(action=["=1+1", "-1"] * 16)).episodes, tmp_path / "log.csv")
    assert '"\'=1+1"' in (tmp_path / "log.csv").read_text()
    assert read_log(tmp_path / "log.csv").episodes.action_labels == ("-1", "=1+1")


def test_the_example_in_the_docs_writes_its_log(tmp_path, monkeypatch):
    page = (Path(__file__).parents[2] / "docs/log-format.md").read_text(encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    exec(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], {})
    assert read_log("log.parquet").episodes.steps == 60
