"""How the package is observed. ``pin.py`` ran these on the release, and the tests run them on today's code."""

import io
import re
from contextlib import redirect_stdout

import pandas as pd
import torch
from torch.distributions import Categorical

from mixedac_pl import PaperEstimator, SelfTuningMixedAC, evaluate
from mixedac_pl.cli import main
from mixedac_pl.modules import ConditionalMeanModule, MixtureBehavior, SoftmaxBehavior

STUDY = (
    "study",
    "configs/studies/pointwise.yaml",
    "--smoke",
    "--workers=1",
    "--tuning=configs/studies/tuning/retuned.yaml",
    *("--methods", "mixed_ac", "fqe", "kernel_brm", "pdis"),
)


def printed(*argv):
    """What a command that succeeds prints."""
    with redirect_stdout(io.StringIO()) as text:
        assert main([str(argument) for argument in argv]) == 0
    return text.getvalue()


def scores(*argv):
    """The ``name: number`` lines that a command prints."""
    found = re.findall(r"^(.*?): +(-?\d[-+.\de]*)$", printed(*argv), re.MULTILINE)
    return {name.strip(): float(number) for name, number in found}


def table(*argv):
    """The CSV table that a command prints, by column."""
    return columns(pd.read_csv(io.StringIO(printed(*argv))))


def columns(frame):
    return frame.astype(object).where(frame.notna(), None).to_dict("list")


def answers(result):
    """What a result with groups, a distribution and bounds tells when it is asked."""
    sides = result.distribution, result.distribution.logger, result.distribution.difference
    tails = [found for side in sides for found in (side.quantile(0.3), side.cvar(0.2), side.below(1.5))]
    return {
        "groups": columns(result.groups),
        "gains_differ": result.gains_differ,
        "tails": [[one.value, *one.interval] for one in tails],
        "bounds": columns(result.bounds.to_frame()),
        "columns": result.bounds.columns,
        "after_actions": columns(result.predict_frame("history.csv")),
    }


def proposed(proposal):
    """A proposal's figures, its rule, and what it does in some states."""
    rule, has_policy = proposal.rule, proposal.policy is not None
    return {
        "record": proposal.to_dict(),
        "leaves": rule and [[*leaf.conditions, leaf.gain.value, *leaf.gain.interval] for leaf in rule.leaves],
        "actions": proposal.act("states.csv").tolist() if has_policy else None,
        "predicted": columns(proposal.predict_frame("states.csv")),
    }


@torch.no_grad()
def outputs_of(stage):
    """What a stage that was fitted to ``log.csv`` gives for two states."""
    state, name = torch.tensor([[0.2, 1, 0], [0.7, 0, 1]], dtype=torch.float64), type(stage).__name__
    if name == "DynamicsModule":
        return stage(state, torch.tensor([0, 1]))[0].flatten().tolist()
    return stage(stage.features(state) if name == "ConditionalMeanModule" else state).flatten().tolist()


def estimate_in(checkpoint):
    """The answer that a checkpoint of the default method holds."""
    found = SelfTuningMixedAC.load_from_checkpoint(checkpoint).estimate
    warnings = [[one.code, one.message] for one in found.warnings]
    return {"value": found.value, "half_width": found.uncertainty.half_width(), "warnings": warnings}


def eager(state):
    """The target of the FQE model, which is not saved with it."""
    return Categorical(torch.tensor([0.9, 0.1], dtype=state.dtype).expand(len(state), 2))


PAPER_CASES = ("defaults", "estimated logger", "studentized and exact", "continuous")


def paper_numbers(case, saved):
    """The paper's method on a small log."""
    log, settings = pd.read_csv(saved / "log.csv"), {"critic": ConditionalMeanModule(epochs=5), "ridge": 0.01}
    # As closing rows, which is how that release read last rows that have no next state.
    log.loc[~log.episode.duplicated(keep="last"), ["action", "reward"]] = None
    if case == "defaults":
        settings = {}
    elif case == "estimated logger":
        log, settings["behavior"] = log.drop(columns="behavior_prob"), SoftmaxBehavior(epochs=5)
    elif case == "studentized and exact":
        settings |= {"selection": "studentized", "solver": "exact"}
    else:
        log = pd.read_csv(saved / "bounded.csv")
        settings |= {"behavior": MixtureBehavior(epochs=5), "solver": "exact"}
    result = evaluate(log, 0.5, method=PaperEstimator(published=True, **settings))
    return {
        "value": result.value,
        "interval": list(result.interval),
        "values": result.values.tolist(),
        "candidates": [
            {key: row[key] for key in ("alpha", "score", "weight", "value")} for row in result.diagnostics.candidates
        ],
    }
