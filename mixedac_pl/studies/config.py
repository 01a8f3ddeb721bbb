"""A study's YAML file, with overrides, as a checked plan."""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path
from typing import Any

import yaml

from mixedac_pl.errors import InputError, require_count, suggest
from mixedac_pl.studies.building import build, settings_of
from mixedac_pl.studies.study import Method, Setup, Study

_SHIPPED = Path(str(files("mixedac_pl.configs"))) / "studies"
_REPLICA = _SHIPPED / "setups" / "replica.yaml"
_KEYS = ("description", "study", "settings", "problems", "methods", "repetitions", "first_seed", "tuning")
_METHOD_KEYS = ("class_path", "init_args", "options", "tuned", "tuning", "by_problem", "problems", "repetitions")


class _Loader(yaml.SafeLoader):
    """Reads ``1e-5`` as a number, which YAML 1.1 takes for text."""


_Loader.add_implicit_resolver("tag:yaml.org,2002:float", re.compile(r"[-+]?\d+\.?\d*[eE][-+]?\d+$"), "-+0123456789")


@dataclass(frozen=True)
class Unit:
    """The smallest piece of work that is stored: one method on one log."""

    problem: str
    setup: Setup
    method: Method
    seed: int


@dataclass(frozen=True)
class Plan:
    """All that a study is asked to do. Units are ordered by repetition, so that a stopped study is balanced."""

    name: str
    description: str
    class_path: str
    init_args: dict[str, Any]
    first_seed: int
    units: tuple[Unit, ...]

    def build(self) -> Study:
        study = build(self.class_path, self.init_args)
        if not isinstance(study, Study):
            raise InputError(f"{self.class_path} is not a study. Derive it from mixedac_pl.studies.Study.")
        return study

    @property
    def settings(self) -> dict[str, Any]:
        """The study's own settings, as JSON values."""
        return settings_of(self.class_path, self.init_args)


def shipped_studies() -> dict[str, str]:
    """The names of the studies that come with the package, and what each measures."""
    return {path.stem: read_yaml(path).get("description", "") for path in sorted(_SHIPPED.glob("*.yaml"))}


def load_plan(
    source: str | Path,
    overrides: Sequence[str] = (),
    *,
    problems: Sequence[str] | None = None,
    methods: Sequence[str] | None = None,
    reduced: bool = False,
    smoke: bool = False,
    replica: bool = False,
) -> Plan:
    """Read a study's config.

    Args:
        source: The name of a shipped study, or the path of a YAML file.
        overrides: Changes such as ``repetitions=20`` or ``methods.fqe.init_args.hidden=64``.
        problems: Run these alone. A name that the config lacks is added.
        methods: Run these alone.
        reduced: Apply the config's ``reduced`` section, the budget of the published results.
        smoke: Apply the config's ``smoke`` section, a tiny size that only checks the set-up.
        replica: Run on the replica of the paper's MetaWorld tasks, and apply the config's ``replica`` section.
    """
    path = _locate(source, _SHIPPED, "study")
    config = read_yaml(path)
    config["problems"] = _by_name(config.get("problems"), "problems")
    on_replica = _by_name(config.pop("replica", None), "replica")
    for key, value in (read_yaml(_REPLICA) | on_replica).items() if replica else ():
        _assign(config, key, value)
    sizes = {size: _by_name(config.pop(size, None), size) for size in ("reduced", "smoke")}
    changes = [*(sizes["reduced"].items() if reduced else ()), *(sizes["smoke"].items() if smoke else ())]
    for key, value in [*changes, *map(_split, overrides)]:
        _assign(config, key, value)
    _check_keys(config, _KEYS, str(path))
    if "study" not in config:
        raise InputError(f"{path} names no study. Add a line such as `study: mixedac_pl.studies.Pointwise`.")
    known = _by_name(config["problems"], "problems")
    if replica:
        # Any other name would run in its ordinary set-up, and be filed as the replica's.
        _check_keys(problems or (), known, "The replica")
    setups = {label: _setup(label, known.get(label)) for label in problems or known}
    entries = _entries(config, methods)
    first_seed = require_count("first_seed", config.get("first_seed", 1000), least=0)
    repetitions = require_count("repetitions", config.get("repetitions", 1))
    units = [
        Unit(label, setup, method, first_seed + repetition)
        for label, setup in setups.items()
        for name, entry in entries.items()
        if label in entry.get("problems", setups)
        for method in [_method(name, entry, label, setup, config.get("tuning", "retuned"))]
        for repetition in range(min(repetitions, require_count("repetitions", entry.get("repetitions", repetitions))))
    ]
    if not units:
        raise InputError(f"{path} leaves nothing to run. Name at least one problem, and a method that runs on it.")
    name = path.stem + "-replica" * replica + "-smoke" * smoke
    settings = _by_name(config.get("settings"), "settings")
    units.sort(key=lambda unit: unit.seed)
    return Plan(name, config.get("description", ""), config["study"], settings, first_seed, tuple(units))


def read_yaml(path: Path) -> dict[str, Any]:
    """Read a file that holds a mapping."""
    try:
        content = yaml.load(path.read_text(encoding="utf-8"), _Loader)
    except (OSError, UnicodeError, yaml.YAMLError) as error:
        raise InputError(f"Cannot read {path} as YAML: {error}") from error
    if not isinstance(content, dict):
        raise InputError(f"{path} does not hold lines of `key: value`. See docs/studies.md for the layout.")
    return content


def _locate(source: str | Path, folder: Path, kind: str) -> Path:
    for path in (Path(str(source)), folder / f"{source}.yaml"):
        if path.is_file():
            return path
    known = [path.stem for path in sorted(folder.glob("*.yaml"))]
    raise InputError(f"There is no {kind} or YAML file named {source}. {suggest(str(source), known)}")


def _check_keys(entry: Iterable[str], known: Collection[str], where: str) -> None:
    for key in entry:
        if key not in known:
            raise InputError(f"{where} has no entry {key}. {suggest(str(key), known)}")


def _split(override: str) -> tuple[str, Any]:
    key, equals, text = override.partition("=")
    if not equals:
        raise InputError(f"The override {override} has no value. Write it as key=value, such as repetitions=20.")
    try:
        return key, yaml.load(text, _Loader)
    except yaml.YAMLError as error:
        raise InputError(f"The value in {override} is not YAML. Close its brackets, or put it in quotes.") from error


def _assign(config: dict[str, Any], key: str, value: Any) -> None:
    *parents, last = key.split(".")
    for parent in parents:
        # A copy, because YAML anchors let several entries share one mapping.
        entry = config.get(parent)
        config[parent] = {"class_path": entry} if isinstance(entry, str) else _by_name(entry, parent)
        config = config[parent]
    config[last] = value


def _by_name(entry: Any, where: str) -> dict[str, Any]:
    if entry is None or isinstance(entry, Mapping):
        return dict(entry or {})
    if isinstance(entry, list) and all(isinstance(name, str) for name in entry):
        return dict.fromkeys(entry)
    raise InputError(f"{where} is {entry!r}. Give a list of names, or lines of `name: value`.")


def _check_label(label: Any) -> None:
    # Labels become folder names.
    if not isinstance(label, str) or not re.fullmatch(r"\w[\w.+-]{0,99}", label):
        raise InputError(f"{label!r} cannot name a problem or method. Use letters, digits, and _ . + - inside it.")


def _setup(label: str, entry: Any) -> Setup:
    _check_label(label)
    entry = _by_name(entry, f"problems.{label}")
    _check_keys(entry, ("name", "options", "episodes", "behavior"), f"problems.{label}")
    if (episodes := entry.get("episodes")) is not None:
        require_count(f"problems.{label}.episodes", episodes)
    options, behavior = (_by_name(entry.get(key), f"problems.{label}.{key}") for key in ("options", "behavior"))
    return Setup(entry.get("name", label), options, episodes, behavior)


def _entries(config: Mapping[str, Any], chosen: Sequence[str] | None) -> dict[str, dict[str, Any]]:
    methods = _by_name(config.get("methods"), "methods") or {"all": {}}
    _check_keys(chosen or (), methods, "methods")
    entries = {}
    for name, entry in methods.items():
        if entry is None or (chosen and name not in chosen):
            continue
        _check_label(name)
        entries[name] = {"class_path": entry} if isinstance(entry, str) else _by_name(entry, f"methods.{name}")
        _check_keys(entries[name], _METHOD_KEYS, f"methods.{name}")
    return entries


def _method(name: str, entry: Mapping[str, Any], label: str, setup: Setup, tuning: str) -> Method:
    tuned = {}
    if "tuned" in entry:
        path = _locate(entry.get("tuning", tuning), _SHIPPED / "tuning", "tuning")
        tables = read_yaml(path)
        _check_keys([entry["tuned"]], tables, str(path))
        table = tables[entry["tuned"]]
        tuned = table.get(label, table.get(setup.name, {}))
    own = _by_name(entry.get("by_problem"), f"methods.{name}.by_problem").get(label)
    init_args = tuned | _by_name(entry.get("init_args"), f"methods.{name}.init_args") | _by_name(own, label)
    return Method(name, entry.get("class_path"), init_args, _by_name(entry.get("options"), f"methods.{name}.options"))
