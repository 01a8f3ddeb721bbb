"""A program, a command line or a config that was written for a release still works."""

import inspect
from importlib import import_module
from pathlib import Path
from pkgutil import resolve_name

import pytest
import yaml
from lightning.pytorch import Trainer

from mixedac_pl import compare, evaluate
from mixedac_pl.cli import main
from mixedac_pl.studies.config import load_plan, shipped_studies
from tests.release import probes
from tests.release.pinned import FIRST, FOLDERS, entries, files, of_each_release, pinned
from tests.samples import MeanOnly, shop

pytestmark = pytest.mark.filterwarnings("ignore:mixedac_pl.* has moved:DeprecationWarning")

ROOT = Path(__file__).parents[2]
# These defaults now depend on the question. A test below shows that the released calls still get theirs.
DECIDED_LATER = {"mixedac_pl:evaluate": "gamma", "mixedac_pl:compare": "gamma"}
# Another shows that this flag does not swallow a log that follows it.
NOW_TAKES_SEVERAL = "--reward"


def breaks(released, current, exempt=None):
    """The ways in which a call that fitted the released arguments may fail, or mean something else."""

    def parts(written):
        end = next((index for index, one in enumerate(written) if one.startswith("*")), len(written))
        named = {one.partition("=")[0]: one.partition("=")[2] for one in written if not one.startswith("*")}
        rest = {one.count("*") for one in written if one.startswith("*") and one != "*"}
        return list(named)[:end], named, rest

    (order, named, rest), (order_now, named_now, rest_now) = parts(released), parts(current)
    if order_now[: len(order)] != order or not rest <= rest_now:
        yield f"takes {current}, and took {released}"
    for name, default in named.items():
        if name not in named_now:
            yield f"has lost {name}"
        elif default and named_now[name] != default and name != exempt:
            yield f"has {name}={named_now[name]}, and had {default}"
    yield from (f"now requires {name}" for name, default in named_now.items() if not default and name not in named)


@pytest.mark.parametrize(
    ("current", "fits"),
    [
        ("a b=1 c=2 * k=3 more=4 **rest", True),
        ("a=0 b=1 k=3 **others", True),
        ("b=1 a * k=3 **rest", False),
        ("a c=2 b=1 * k=3 **rest", False),
        ("a * b=1 k=3 **rest", False),
        ("a b=2 * k=3 **rest", False),
        ("a b * k=3 **rest", False),
        ("a b=1 **rest", False),
        ("a b=1 * k=3", False),
        ("a b=1 * k=3 more **rest", False),
    ],
)
def test_only_additions_count_as_compatible(current, fits):
    assert (not list(breaks(["a", "b=1", "*", "k=3", "**rest"], current.split()))) == fits


@of_each_release
def test_every_public_name_can_be_imported_from_where_it_was(release):
    missing = []
    for path, names in pinned(release, "names.json").items():
        try:
            module = import_module(path)
        except ModuleNotFoundError:
            missing.append(path)
        else:
            missing += [f"{path}:{name}" for name in names if not hasattr(module, name)]
    assert not missing, "Add these to mixedac_pl/deprecated.py:\n" + "\n".join(missing)


@of_each_release
def test_every_function_class_and_method_takes_the_arguments_that_it_did(release):
    faults, exempt = [], DECIDED_LATER if release == FIRST else {}
    for path, released in pinned(release, "signatures.json").items():
        try:
            part = resolve_name(path)
        except (AttributeError, ModuleNotFoundError):
            if released is not None or not is_declared(path):
                faults.append(f"{path} is gone")
            continue
        if released is not None:
            faults += [f"{path} {fault}" for fault in breaks(released, probes.arguments_of(part), exempt.get(path))]
    assert not faults, "\n".join(faults)


def is_declared(path):
    """Whether a class announces an attribute that only its instances have."""
    owner, _, name = path.rpartition(".")
    try:
        return any(name in inspect.get_annotations(base) for base in resolve_name(owner).__mro__)
    except (AttributeError, ModuleNotFoundError):
        return False


def test_the_discount_is_still_nine_tenths_unless_given():
    assert evaluate(shop(), method=MeanOnly()).settings.gamma == 0.9
    assert compare(shop(), ["call", "wait"], method=MeanOnly()).results.popitem()[1].settings.gamma == 0.9


@pytest.mark.parametrize(("release", "command"), entries("flags.json"))
def test_a_command_has_the_flags_that_it_had(release, command):
    current = probes.flags_of(command)
    for flag, released in pinned(release, "flags.json")[command].items():
        now = current[flag]
        assert now["default"] == released["default"], flag
        assert now["nargs"] == released["nargs"] or (release, flag) == (FIRST, NOW_TAKES_SEVERAL), flag
        assert not now["choices"] or set(now["choices"]) >= set(released["choices"] or [None]), flag
    required = {flag for flag, released in pinned(release, "flags.json")[command].items() if released["required"]}
    assert {flag for flag, now in current.items() if now["required"]} <= required


@pytest.mark.parametrize("command", [["evaluate"], ["compare", "--target=call"]], ids=lambda command: command[0])
def test_the_log_may_still_follow_the_name_of_the_reward(command):
    command, log = [*command, "--gamma=0.5", "--method=pdis"], FOLDERS[FIRST] / "log.csv"
    after = probes.printed(*command, NOW_TAKES_SEVERAL, "reward", log)
    assert after == probes.printed(*command, log, NOW_TAKES_SEVERAL, "reward")


@pytest.mark.parametrize(("release", "command"), entries("config_flags.json"))
def test_a_command_with_a_config_has_the_flags_that_it_had(release, command):
    assert set(probes.config_flags_of(command)) >= set(pinned(release, "config_flags.json")[command])


class BuiltError(BaseException):
    """Carries what a config built past the command line's handlers."""


@pytest.mark.parametrize("path", [*files("configs/*.yaml"), *files("configs/replica/*.yaml")])
def test_a_released_config_builds_what_it_names(path, tmp_path, monkeypatch):
    def stop(trainer, model, datamodule, **_):
        raise BuiltError({"model": model, "data": datamodule})

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(Trainer, "fit", stop)
    with pytest.raises(BuiltError) as stopped:
        main(["fit", f"--config={path}"])
    config, built = yaml.safe_load(path.read_text()), stopped.value.args[0]
    for section in ("model", "data"):
        assert isinstance(built[section], resolve_name(config[section]["class_path"]))
    assert built["model"].gamma == config["model"]["init_args"]["gamma"]
    assert (ROOT / Path(*path.relative_to(Path(__file__).parent).parts[1:])).exists()


@pytest.mark.parametrize("path", files("configs/studies/*.yaml"))
def test_a_released_study_builds_with_all_its_methods(path):
    plan = load_plan(path, smoke=True)
    assert isinstance(plan.build(), resolve_name(plan.class_path))
    for method in {unit.method.name: unit.method for unit in plan.units if unit.method.class_path}.values():
        assert isinstance(method.build(), resolve_name(method.class_path))
    assert path.stem in shipped_studies()
