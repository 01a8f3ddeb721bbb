import ast
import json
import os
import subprocess
import sys
from functools import cache

import pytest
import torch

from tests.devices import cases
from tests.test_imports import sources

SHARED = ["single decisions", "evaluate auto", "fit paper", "networks and risks", "default MixedAC"]
NO_INTERVAL = ["evaluate fqe", "evaluate dice"]


def launch(folder, devices, names, **variables):
    command = [sys.executable, "-m", cases.__name__, str(devices), *names]
    subprocess.run(
        command, check=True, timeout=900, cwd=folder, env=os.environ | {"PYTHONPATH": str(cases.ROOT), **variables}
    )
    return [json.loads((folder / f"rank{rank}.json").read_text()) for rank in range(devices)]


@cache
def on_the_cpu(name):
    return cases.CASES[name](accelerator="cpu", devices=1)


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def check(name, found):
    assert "error" not in found, found["error"]
    assert not found["faults"], name
    assert found["operations"] > 500, f"{name} did not use the device"


# Each launch serves one test, so that workers side by side do not repeat it.
def test_fits_evaluations_and_the_docs_keep_a_gpus_rules_and_give_the_cpus_numbers(tmp_path):
    (found,) = launch(tmp_path, 1, [name for name in cases.CASES if name not in SHARED or name == "fit paper"])
    assert not (tmp_path / "rank1.json").exists(), "one device is the default"
    mistakes = found.pop("mistakes")
    assert [len(mistakes[kind]) for kind in ("faults", "syncs")] == [2, 2]
    few, many = (sum(found[f"{steps} steps"]["syncs"].values()) for steps in (5, 25))
    assert many - few < 20, "the host waits for the device in each step"
    for name, case in found.items():
        check(name, case)
        assert case["numbers"] == pytest.approx(on_the_cpu(name), rel=1e-4, nan_ok=name in NO_INTERVAL), name


def test_two_devices_keep_nccls_rules_and_give_the_numbers_of_one_cpu(tmp_path):
    first, second = launch(tmp_path, 2, SHARED)
    for name in SHARED:
        check(name, first[name])
        check(name, second[name])
        assert first[name]["numbers"] == pytest.approx(on_the_cpu(name), rel=1e-4), name


@pytest.mark.parametrize("devices", [1, 2])
def test_real_gpus_give_the_cpus_numbers(devices, tmp_path):
    if torch.cuda.device_count() < devices:
        pytest.skip(f"this takes {devices} CUDA device(s)")
    names = SHARED if devices > 1 else [name for name in cases.CASES if name != "mistakes"]
    first, *_ = launch(tmp_path, devices, names, ACCELERATOR="cuda")
    for name in names:
        # Float32 networks take other steps under other kernels.
        assert first[name]["numbers"] == pytest.approx(on_the_cpu(name), rel=0.02, nan_ok=name in NO_INTERVAL), name


def test_no_tensor_is_made_on_whatever_the_default_device_is():
    makers = [
        "zeros",
        "ones",
        "empty",
        "full",
        "arange",
        "eye",
        "rand",
        "randn",
        "randperm",
        "randint",
        "tensor",
        "as_tensor",
        "linspace",
        "logspace",
    ]
    called = {"nn.Linear", *(f"torch.{name}" for name in makers)}
    calls = [
        (module, node)
        for module, text in sources().items()
        for node in ast.walk(ast.parse(text))
        if isinstance(node, ast.Call) and ast.unparse(node.func) in called
    ]
    assert len(calls) > 100
    assert not [
        (module, node.lineno) for module, node in calls if not {one.arg for one in node.keywords} & {"device", None}
    ]
