import re
import shlex
import sys
from pathlib import Path

import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from mixedac_pl import read_log
from tests.release.probes import printed, scores

PAGE = (Path(__file__).parents[1] / "docs/own-environment.md").read_text(encoding="utf-8")


def block(kind):
    return re.search(rf"```{kind}\n(.*?)```", PAGE, re.DOTALL)[1]


def test_the_page_leads_from_an_environment_and_a_network_to_tensorboard(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [one for one in sys.path if one])
    Path("swing.py").write_text(block("python"))
    Path("acrobot.yaml").write_text(block("yaml"))
    fit, test, record = (shlex.split(line) for line in re.findall(r"^(?:\$ )?mixedac (.*)", PAGE, re.MULTILINE))

    found = scores(*fit)
    shown = dict(re.findall(r"^(J|true J): +(\S+)", block("console"), re.MULTILINE))
    # The logger is worth about -83.
    assert [found["J"], found["true J"]] == pytest.approx([float(shown["true J"])] * 2, abs=3)
    events = EventAccumulator("runs/lightning_logs/version_0").Reload()
    assert {"features/val_loss", "critic/val_loss", "value/loss", "J/alpha=0.5"} <= set(events.Tags()["scalars"])
    assert events.Scalars("J/low")[0].value < found["true J"] < events.Scalars("J/high")[0].value

    assert scores(*test, "--data.episodes=50", "--data.rollouts=2")["J"] == found["J"]
    printed(*record)
    assert len(read_log("acrobot/log.csv").episodes) == 50
