"""A config that was stored with a release still builds."""

from functools import wraps
from pathlib import Path
from pkgutil import resolve_name

import pytest
import yaml
from lightning.pytorch import Trainer

from mixedac_pl.cli import main
from mixedac_pl.studies.config import load_plan, shipped_studies
from tests.release.pinned import files

ROOT = Path(__file__).parents[2]


class BuiltError(BaseException):
    """Carries what a config built past the command line's handlers."""


@pytest.mark.parametrize("path", [*files("configs/*.yaml"), *files("configs/replica/*.yaml")])
def test_a_released_config_builds_what_it_names(path, tmp_path, monkeypatch):
    @wraps(Trainer.fit)  # LightningCLI takes its options from the signature.
    def stop(trainer, model, datamodule, **_):
        raise BuiltError({"model": model, "data": datamodule})

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(Trainer, "fit", stop)
    with pytest.raises(BuiltError) as stopped:
        main(["fit", f"--config={path}"])
    config, built = yaml.safe_load(path.read_text()), stopped.value.args[0]
    for section in ("model", "data"):
        assert isinstance(built[section], resolve_name(config[section]["class_path"]))
    assert getattr(built["model"], "gamma", None) == config["model"]["init_args"].get("gamma")
    assert (ROOT / Path(*path.relative_to(Path(__file__).parent).parts[1:])).exists()


@pytest.mark.parametrize("path", files("configs/studies/*.yaml"))
def test_a_released_study_builds_with_all_its_methods(path):
    plan = load_plan(path, smoke=True)
    assert isinstance(plan.build(), resolve_name(plan.class_path))
    for method in {unit.method.name: unit.method for unit in plan.units if unit.method.class_path}.values():
        assert isinstance(method.build(), resolve_name(method.class_path))
    assert path.stem in shipped_studies()
