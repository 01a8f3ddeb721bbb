"""A study's folder: one small file for each finished unit, and the settings that they were made with."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
from filelock import FileLock

from mixedac_pl.errors import InputError
from mixedac_pl.files import require_free, writing
from mixedac_pl.studies.config import Plan, Unit
from mixedac_pl.studies.outputs import write_text

FORMAT = 1
_KEYS = ["problem", "method", "seed"]


@dataclass(frozen=True)
class Store:
    """Rows that were made with different settings never share a folder. Anything new may be added."""

    folder: Path

    def admit(self, plan: Plan) -> None:
        """Record a plan's settings, or refuse them where they differ from those of stored rows."""
        settings = {"study": plan.settings}
        for unit in plan.units:
            if unit.seed == plan.first_seed:
                settings[f"problem {unit.problem}"] = vars(unit.setup)
                settings[f"method {unit.method.name} on {unit.problem}"] = unit.method.settings
        self._admit(settings)

    def merge(self, other: "Store") -> None:
        """Copy the units that another folder has and this one lacks, or has only as failures."""
        self._admit(other.settings)
        for record in other._records():
            path = self._path(record["problem"], record["method"], record["seed"])
            if not path.exists() or (_read(path)["error"] and not record["error"]):
                _write(record, path)

    def has(self, unit: Unit, *, count_failed: bool = True) -> bool:
        """Whether a unit has been run."""
        path = self._path(unit.problem, unit.method.name, unit.seed)
        return path.exists() and (count_failed or not _read(path)["error"])

    def save(self, unit: Unit, rows: list[dict[str, Any]], seconds: float, error: str | None = None) -> None:
        """Keep a unit's rows, or the error that ended it."""
        key = (unit.problem, unit.method.name, unit.seed)
        record = dict(zip(_KEYS, key, strict=True)) | {"seconds": seconds, "error": error, "rows": rows}
        _write(record, self._path(*key))

    def load(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Return all rows, and one line a unit with its ``seconds`` and ``error``."""
        records = self._records()
        units = [{key: record[key] for key in (*_KEYS, "seconds", "error")} for record in records]
        rows = [{key: record[key] for key in (*_KEYS, "seconds")} | row for record in records for row in record["rows"]]
        return pd.DataFrame(rows), pd.DataFrame(units, columns=[*_KEYS, "seconds", "error"])

    @property
    def settings(self) -> dict[str, dict[str, Any]]:
        """The settings of the study, of each problem, and of each method on each problem."""
        if not self._manifest.exists():
            raise InputError(f"{self.folder} holds no study. Give the folder that was named by --out.")
        return _read(self._manifest)["settings"]

    @property
    def _manifest(self) -> Path:
        return self.folder / "study.json"

    def _path(self, problem: str, method: str, seed: int) -> Path:
        return self.folder / "units" / problem / method / f"{seed}.json"

    def _records(self) -> list[dict[str, Any]]:
        """In the order in which problems and methods were admitted."""
        order = {part: index for index, part in enumerate(self.settings)}

        def place(record: dict[str, Any]) -> tuple[int, int, int]:
            problem, method, seed = (record[key] for key in _KEYS)
            return order[f"problem {problem}"], order[f"method {method} on {problem}"], seed

        return sorted(map(_read, self.folder.glob("units/*/*/*.json")), key=place)

    def _admit(self, settings: dict[str, dict[str, Any]]) -> None:
        with writing(self.folder):
            self.folder.parent.mkdir(parents=True, exist_ok=True)
        with FileLock(self.folder.parent / f".{self.folder.name}.lock"):
            if not self._manifest.exists():
                require_free(self.folder)
            stored = self.settings if self._manifest.exists() else {}
            for part, new in settings.items():
                old = stored.get(part, {})
                # An argument that only one side has came or went with a release, and says nothing of the rows.
                changed = [name for name in new if name in old and old[name] != new[name]]
                if changed and self._has_rows(part):
                    raise InputError(
                        f"{self.folder} holds rows of the {part} with {changed[0]} = {old[changed[0]]!r}, not "
                        f"{new[changed[0]]!r}. Choose another folder, or give the changed entry another name."
                    )
            _write({"settings": stored | settings}, self._manifest)

    def _has_rows(self, part: str) -> bool:
        match part.split():
            case ["method", method, "on", problem]:
                folders = f"{problem}/{method}"
            case ["problem", problem]:
                folders = f"{problem}/*"
            case _:
                folders = "*/*"
        return any(self.folder.glob(f"units/{folders}/*.json"))


def _write(content: dict[str, Any], path: Path) -> None:
    # Tensors and NumPy's numbers all have tolist.
    write_text(json.dumps(content | {"format": FORMAT}, default=lambda value: value.tolist()), path)


def _read(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(path.read_text(encoding="utf-8"))
        version = content["format"]
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path} is damaged. Delete it, and run the study again.") from error
    if version != FORMAT:
        raise InputError(f"{path} has format {version}, but this release reads format {FORMAT}. Upgrade mixedac-pl.")
    return content
