import csv
import io
import subprocess
import sys
from dataclasses import replace
from importlib.resources import files
from pathlib import Path

import pytest
import torch
import yaml
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from mixedac_pl.cli import main
from mixedac_pl.estimates import Caution, Estimate, Uncertainty
from mixedac_pl.logs import write_log
from mixedac_pl.modules import DynamicsModule
from mixedac_pl.modules.training.stage import Stage
from mixedac_pl.modules.training.whole_fit import WholeFit
from tests.chains import GAMMA, Chain
from tests.release.pinned import SAVED

CONFIGS = sorted(
    path.name.removesuffix(".yaml") for path in files("mixedac_pl.configs").iterdir() if path.name.endswith(".yaml")
)
TINY = ["--data.episodes=9", "--data.horizon=8", "--data.reference_states=3", "--data.rollouts=2", "--model.gamma=0.3"]
QUICK = [*TINY, "--model.critic.epochs=3", "--model.solver=AdamWSolver", "--model.solver.iterations=20"]


def printed(text):
    return {name.strip(): value.strip() for name, _, value in (line.partition(": ") for line in text.splitlines())}


def run(capsys, *arguments):
    assert main([str(argument) for argument in arguments]) == 0
    return capsys.readouterr().out


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_a_model_of_the_process_is_fitted_alone(capsys):
    lines = printed(run(capsys, "fit", "--config=dynamics", "--model.steps=60", "--data.episodes=10"))
    model = DynamicsModule.load_from_checkpoint(lines["checkpoint"])
    assert float(lines["unexplained reward"]) == pytest.approx(float(model.unexplained[-1]), rel=1e-4)
    assert model.unexplained.max() < 0.1


@pytest.mark.parametrize(
    "model",
    [
        "SoftmaxBehavior",
        "{class_path: CrossFitBehavior, init_args: {epochs: 2}}",
        "{class_path: ConditionalMeanModule, init_args: {epochs: 4}}",
        "{class_path: FeatureLearner, init_args: {features: {class_path: LearnedFeatures, init_args: {steps: 9}}}}",
        "{class_path: DynamicsModule, init_args: {steps: 9}}",
        "{class_path: MixedACValueModule, init_args: {solver: exact, critic: ConditionalMeanModule}}",
    ],
)
def test_each_stage_trains_alone_and_its_validation_loss_is_logged_and_can_be_monitored(model, capsys):
    data = "{class_path: SimulatedDataModule, init_args: {episodes: 15, horizon: 8, rollouts: 2, validation: true}}"
    stopper = "{class_path: EarlyStopping, init_args: {monitor: val_loss}}"
    Path("stage.yaml").write_text(f"model: {model}\ndata: {data}\ntrainer: {{callbacks: [{stopper}]}}")
    lines = printed(run(capsys, "fit", "--config=stage.yaml", "--data.reference_states=3"))
    events = EventAccumulator(lines["TensorBoard"]).Reload()
    (metric,) = events.Scalars("hp_metric")
    assert metric.value == pytest.approx(float(lines["J"] if "J" in lines else lines["val_loss"]), rel=1e-4)
    assert events.Scalars("val_loss")
    stage = Stage.load_from_checkpoint(lines["checkpoint"])
    assert type(stage).__name__ in model
    if "Learner" in model:
        assert stage.learned.trained


MINE = """
from mixedac_pl.datamodules import EpisodesDataModule
from tests.chains import GAMMA, Chain


class Data(EpisodesDataModule):
    def __init__(self, robot: str = "plugged in"):
        super().__init__()
        if robot != "plugged in":
            raise RuntimeError(f"the robot is {robot}")

    def load_episodes(self):
        return Chain().record(200, 8)
"""


def test_a_config_finds_a_data_module_in_the_working_folder_and_shows_what_its_constructor_raises(capsys, monkeypatch):
    monkeypatch.setattr(sys, "path", [one for one in sys.path if one])
    Path("my_data.py").write_text(MINE)
    command = ["fit", "--model=MixedAC", f"--model.gamma={GAMMA}", "--model.solver=exact", "--data=my_data.Data"]
    low, high = map(float, printed(run(capsys, *command))["95% interval"].split(" to "))
    assert low < float(Chain().value().mean()) < high
    assert main([*command, "--data.robot=unplugged"]) == 2
    assert "RuntimeError: the robot is unplugged (my_data.py, line 10)" in capsys.readouterr().err


@pytest.mark.parametrize("name", [name for name in CONFIGS if name != "dynamics"])
def test_every_shipped_config_runs(name, capsys):
    text = (files("mixedac_pl.configs") / f"{name}.yaml").read_text()
    extra = ["--data.workers=1"] if "MetaWorld" in text else []
    lines = printed(run(capsys, "fit", "--config", name, *(QUICK if "ConditionalMean" in text else TINY), *extra))
    assert float(lines["error of J"]) == pytest.approx(float(lines["J"]) - float(lines["true J"]), abs=1e-3)
    assert printed(run(capsys, "test", "--ckpt_path", lines["checkpoint"]))["J"] == lines["J"]
    assert float(lines["pointwise MSE"]) >= 0.999 * float(lines["error of J"]) ** 2


def test_one_checkpoint_serves_the_other_commands_and_tensorboard_shows_each_stage(capsys, tmp_path):
    fitted = printed(
        run(capsys, "fit", "--config=env1", *QUICK, "--model.features.eta=2", "--trainer.default_root_dir=run")
    )
    assert [path.name for path in tmp_path.iterdir()] == ["run"]
    checkpoint = ["--ckpt_path", fitted["checkpoint"]]

    # This config has another eta, which must not reach the stored weights.
    assert printed(run(capsys, "test", "--config=env1", *TINY, *checkpoint))["pointwise MSE"] == fitted["pointwise MSE"]
    scores = {
        name: float(score) for name, score in printed(run(capsys, "validate", *checkpoint)).items() if "scaled" in name
    }
    assert min(scores, key=scores.get) == f"critic_scaled/alpha={fitted['selected alpha']}"
    table = run(capsys, "predict", *checkpoint)
    values = [float(row["value"]) for row in csv.DictReader(io.StringIO(table))]
    assert sum(values) / 3 == pytest.approx(float(fitted["J"]), rel=1e-5)
    (tmp_path / "states.csv").write_text(table)
    assert run(capsys, "predict", *checkpoint, "--data.query=states.csv") == table

    events = EventAccumulator(fitted["TensorBoard"]).Reload()
    tags = events.Tags()
    for tag in tags["scalars"]:
        steps = [event.step for event in events.Scalars(tag)]
        assert len(set(steps)) == len(steps), tag
    for tag in ("hp_metric", "J/value", f"J/alpha={fitted['selected alpha']}"):
        assert [event.value for event in events.Scalars(tag)] == pytest.approx([float(fitted["J"])], rel=1e-5)
    assert {
        "behavior/loss",
        "critic/loss",
        "value/loss/alpha=0",
        "J/value",
        "selection/alpha_score/critic_scaled",
    } <= set(tags["scalars"])
    assert {"ratios/fit/one_step", "ratios/fit/two_step"} <= set(tags["histograms"])
    assert "test/estimated_against_true" in tags["images"]


FILE_CONFIG = """
model: {class_path: mixedac_pl.MixedAC, init_args: {gamma: 0.8, critic: current, solver: exact}}
data: {class_path: mixedac_pl.datamodules.CSVDataModule, init_args: {path: log.csv}}
"""


def test_a_file_gives_the_same_fit_on_two_processes_and_predicts_without_the_log(capsys, tmp_path):
    write_log(Chain(ending=0.2).record(31, 8), tmp_path / "log.csv")
    (tmp_path / "file.yaml").write_text(FILE_CONFIG)
    alone = printed(run(capsys, "fit", "--config=file.yaml"))
    command = [
        sys.executable,
        "-m",
        "mixedac_pl",
        "fit",
        "--config=file.yaml",
        "--trainer.devices=2",
        "--trainer.strategy=ddp",
    ]
    output = subprocess.run(command, check=True, capture_output=True, text=True, timeout=600).stdout
    shared = printed(output)
    assert output.count("J:") == 1
    assert shared["J"] == alone["J"]
    torch.testing.assert_close(
        *(torch.load(lines["checkpoint"], weights_only=True)["state_dict"] for lines in (alone, shared))
    )

    assert main(["test", "--ckpt_path", alone["checkpoint"]]) == 2
    assert "no reference values" in capsys.readouterr().err
    (tmp_path / "log.csv").unlink()
    (tmp_path / "states.csv").write_text("state_0,state_1,state_2,state_3\n1,0,0,0\n")
    assert len(run(capsys, "predict", "--ckpt_path", alone["checkpoint"], "--data.query=states.csv").splitlines()) == 2


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (None, "Cannot read"),
        (b"not a checkpoint", "damaged"),
        pytest.param((SAVED / "paper-v1.ckpt").read_bytes()[:9000], "damaged", id="cut off"),
        ({"state_dict": {}}, "not written by mixedac fit"),
        ({"mixedac": {"format": 99}}, "Upgrade"),
        ({"mixedac": {"format": 1, "config": FILE_CONFIG.replace("mixedac_pl.MixedAC", "mine.Model")}}, "outside"),
        *(
            ({"mixedac": {"format": 3, "config": FILE_CONFIG.replace("path: log.csv", setting)}}, "outside")
            for setting in (
                *("target: 'mine.py:net'", "target: policy.pt", "target: 'go,otherwise=policy.pt2'"),
                *("behavior: model.d3", "env: 'mine:Robot-v0'", "target: {class_path: mine.Net}"),
            )
        ),
    ],
)
def test_a_bad_checkpoint_exits_with_a_reason(content, words, capsys, tmp_path):
    if isinstance(content, bytes):
        (tmp_path / "bad.ckpt").write_bytes(content)
    elif content is not None:
        torch.save(content, tmp_path / "bad.ckpt")
    assert main(["test", "--ckpt_path", "bad.ckpt"]) == 2
    assert words in capsys.readouterr().err


@pytest.mark.parametrize(
    ("flag", "words"),
    [
        ("trainer.accelerator=abacus", "abacus"),
        ("trainer.strategy=ddp_spawn", "Use ddp"),
        ("model.features.fourier=-1", "fourier=-1"),
        ("data.chunk_steps=0", "chunk_steps=0"),
    ],
)
def test_a_setting_that_cannot_work_exits_with_one_line(flag, words, capsys):
    assert main(["fit", "--config=env1", f"--{flag}"]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert words in line


def test_the_global_seed_reaches_the_log_and_the_features_unless_they_have_their_own(capsys, tmp_path):
    (tmp_path / "bare.yaml").write_text(
        "model: {class_path: MixedAC, init_args: {published: true, critic: current, solver: exact}}\n"
        "data: SimulatedDataModule"
    )

    def fitted(*flags):
        lines = printed(run(capsys, "fit", "--config=bare.yaml", *TINY, *flags))
        stored = torch.load(lines["checkpoint"], weights_only=True)
        features = stored["hyper_parameters"]["features"]["arguments"]["seed"]
        return lines, (yaml.safe_load(stored["mixedac"]["config"])["data"]["init_args"]["seed"], features)

    lines, seeds = fitted("--seed_everything=7")
    assert seeds == (7, 7)
    assert printed(run(capsys, "fit", "--config", f"{lines['TensorBoard']}/config.yaml"))["J"] == lines["J"]
    other, seeds = fitted("--seed_everything=7", "--data.seed=0", "--model.features=RandomFeatures")
    assert seeds == (0, 7)
    assert other["J"] != lines["J"]
    assert fitted("--seed_everything=7", "--model.features=RandomFeatures", "--model.features.seed=0")[1] == (7, 0)

    again = ["fit", "--ckpt_path", lines["checkpoint"]]
    assert printed(run(capsys, *again))["J"] == lines["J"]
    for flag in ("--model.ridge=2", "--data.episodes=12", "--seed_everything=1"):
        assert main([*again, flag]) == 2
        assert "fitted with other" in capsys.readouterr().err


def test_trainer_flags_work_on_a_file_without_behavior_probabilities(capsys, tmp_path):
    write_log(
        replace(Chain(ending=0.2).record(31, 8), behavior_logprob=None, behavior_probs=None), tmp_path / "log.csv"
    )
    (tmp_path / "file.yaml").write_text(FILE_CONFIG)
    flags = ["gradient_clip_val=5", "max_epochs=3", "logger=CSVLogger", "logger.save_dir=."]
    flags += [
        "callbacks+=EarlyStopping",
        "callbacks.monitor=behavior/loss",
        "profiler=SimpleProfiler",
        "profiler.filename=times",
    ]
    assert main(["fit", "--config=file.yaml", *(f"--trainer.{flag}" for flag in flags)]) == 0
    output = capsys.readouterr().out
    assert Path(printed(output)["checkpoint"]).exists()
    assert "behavior" in Path(printed(output)["CSV"], "fit-times.txt").read_text()
    assert "only show" in printed(run(capsys, "fit", "--config=file.yaml", "--trainer.fast_dev_run=1"))["checkpoint"]


class MeanReward(WholeFit):
    """A whole fit whose runs are counted."""

    passes = 0

    def run_stages(self, runner, data):
        MeanReward.passes += 1
        mean = float(data.episodes("all").total(lambda episodes: episodes.reward.sum())) / data.steps()
        doubt = Caution("crude", "It is only a mean.", "Fit more.")
        self.estimate = Estimate(mean, Uncertainty(torch.tensor([0.3, 0.4]), 1e9), warnings=(doubt,))

    def chosen(self):
        return {}


def test_a_fit_prints_its_interval_and_warnings_also_from_its_checkpoint(capsys):
    log = Chain(ending=0.2).record(31, 8)
    write_log(log, "log.csv")
    Path("mean.yaml").write_text("model: MeanReward\ndata: {class_path: CSVDataModule, init_args: {path: log.csv}}")
    command = ["fit", "--config=mean.yaml"]
    lines = printed(run(capsys, *command))
    low, high = map(float, lines["95% interval"].split(" to "))
    assert (low + 0.98, high - 0.98) == pytest.approx([float(log.reward.mean())] * 2, abs=1e-3)
    events = EventAccumulator(lines["TensorBoard"]).Reload()
    drawn = [events.Scalars(f"J/{part}")[0].value for part in ("low", "value", "high")]
    assert drawn == pytest.approx([low, float(lines["J"]), high], rel=1e-5)
    assert lines["warning (crude)"] == "It is only a mean. Fit more."
    again = printed(run(capsys, *command, "--ckpt_path", lines["checkpoint"]))
    assert {**again, "TensorBoard": ""} == {**lines, "TensorBoard": ""}
    assert MeanReward.passes == 1


QUESTIONS = """
model:
  class_path: mixedac_pl.SelfTuningMixedAC
  init_args: {gamma: 1, horizon: 2, distribution: true, confounding: 2}
data: {class_path: CSVDataModule, init_args: {path: log.csv, target: go, reading: {by: site}}}
"""


def test_a_fit_answers_the_other_questions_and_refuses_those_that_it_cannot(capsys):
    rows = [
        f"{run},{run % 2},{'ab'[run % 2]},{'go' if (run // 2 + step) % 2 else 'stay'},{1 + 2 * (run % 2)},0,0.5"
        for run in range(40)
        for step in range(5)
    ]
    Path("log.csv").write_text("\n".join(["episode,state,site,action,reward,cost,behavior_prob", *rows]))
    Path("asks.yaml").write_text(QUESTIONS)
    lines = printed(run(capsys, "fit", "--config=asks.yaml"))
    found = {name: float(lines[name].split()[0]) for name in ("J", "group a", "group b", "10% quantile")}
    assert found == pytest.approx({"J": 4, "group a": 2, "group b": 6, "10% quantile": 2}, abs=0.1)
    low, high = map(float, lines["bounds at 2"].split(" to "))
    assert low < 4 < high
    again = printed(run(capsys, "fit", "--ckpt_path", lines["checkpoint"]))
    assert {**again, "TensorBoard": ""} == {**lines, "TensorBoard": ""}

    Path("two.yaml").write_text(QUESTIONS.replace("by: site", "reward: [reward, cost]"))
    Path("paper.yaml").write_text("model: MixedAC\n" + QUESTIONS[QUESTIONS.index("data:") :])
    for config, words in (("two.yaml", "one reward column"), ("paper.yaml", "groups")):
        assert main(["fit", f"--config={config}"]) == 2
        assert words in capsys.readouterr().err
