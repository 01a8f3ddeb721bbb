"""The results page: the studies' summary tables beside the paper's figures."""

import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined

from mixedac_pl.errors import InputError
from mixedac_pl.files import atomic_file
from mixedac_pl.studies.claims import claims, verdict_table
from mixedac_pl.studies.config import load_plan, read_yaml
from mixedac_pl.studies.outputs import markdown, number, write_text
from mixedac_pl.studies.store import Store
from mixedac_pl.studies.summaries import across, with_interval, with_stderr

STUDIES = ("pilot", "pointwise", "alpha", "critic", "selection", "scalar", "dice_updates", "ratios", "scaling")
_HEADING = "# Results\n\n<!-- Written by `mixedac study --page`. Edit mixedac_pl/studies/templates/results.md. -->"
_FAR_OFF = 3


def write_results(out: str | os.PathLike[str], page: str | os.PathLike[str]) -> None:
    """Write the page from the studies under ``out``, and copy the files that it rests on to a folder of its name."""
    out, page = Path(out), Path(page)
    if not any((out / study / "budget.csv").is_file() for study in STUDIES):
        raise InputError(f"{out} holds none of the paper's studies. Run some with --out {out} first.")
    if page.suffix != ".md" or (page.exists() and not (page.is_file() and _HEADING.encode() in page.read_bytes())):
        raise InputError(f"{page} is not a results page. Give a new path that ends in .md.")
    source = _Source(out, read_yaml(Path(__file__).with_name("published.yaml")))
    templates = Environment(
        loader=PackageLoader("mixedac_pl.studies"), undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    text = templates.get_template("results.md").render(
        source=source,
        folder=page.stem,
        verdicts=verdict_table(claims(source.table), source.problems),
        with_interval=with_interval,
        among=lambda line: f"{number(line['mean'])} ({line['repetitions']} logs, best of {line['candidates']})",
        mean=lambda line: f"{number(line['mean'])} ({line['repetitions']})",
    )
    for path in source.used:
        with atomic_file(page.with_suffix("") / path.relative_to(out), overwrite=True) as scratch:
            scratch.write_bytes(path.read_bytes())
    write_text(f"{_HEADING}\n\n{text.rstrip()}\n", page)


@dataclass
class _Source:
    """What the template may ask for. Any study may be missing."""

    out: Path
    published: dict[str, Any]
    used: set[Path] = field(default_factory=set)

    @property
    def problems(self) -> dict[str, str]:
        return self.published["problems"]

    def has(self, study: str, name: str) -> bool:
        """Whether a file exists. One that does is kept with the page."""
        path = self.out / study / name
        if path.is_file():
            self.used.add(path)
        return path.is_file()

    def table(self, study: str, name: str, **where: Any) -> pd.DataFrame:
        """The lines of a table that have these values, or one of them where a list is given."""
        if not self.has(study, f"{name}.csv"):
            return pd.DataFrame()
        table = pd.read_csv(self.out / study / f"{name}.csv")
        for column, wanted in where.items():
            table = table[table[column].isin(wanted if isinstance(wanted, list) else [wanted])]
        return table

    def beside(self, table: pd.DataFrame, down: str, paper: str = "", cell: Callable[[Any], str] = with_stderr) -> str:
        """A table with one column a problem, and under each line the paper's, where it has one."""
        lines = []
        for key, own in table.groupby(down, sort=False) if len(table) else ():
            cells = {self.problems.get(line["problem"]): cell(line) for line in own.to_dict("records")}
            lines.append({down: str(key)} | cells)
            if figures := self.published.get(paper, {}).get(key):
                lines.append({down: "paper"} | dict(zip(self.problems.values(), figures, strict=True)))
        if not lines:
            return "Not run."
        shown = pd.DataFrame(lines, columns=[down, *self.problems.values()]).dropna(axis=1, how="all")
        return markdown(shown).replace("\n| paper |", "\n| *paper* |")

    def along(self, table: pd.DataFrame) -> str:
        """A table with one column for each number of updates."""
        if table.empty:
            return "Not run."
        return markdown(across(table.sort_values("updates"), "method", "updates", lambda line: number(line["mean"])))

    def bias_variance(self) -> pd.DataFrame:
        """Squared bias and variance at the two ends of the sweep, one line each."""
        table = self.table("alpha", "bias_variance", method="mixed_ac", alpha=[0.0, 1.0])
        if table.empty:
            return table
        long = table.melt(["problem", "alpha", "repetitions"], ["squared_bias", "variance"], value_name="mean")
        return long.assign(part=long["variable"] + " at " + long["alpha"].astype(str))

    def setting(self, study: str, method: str, name: str) -> str:
        """The values that an argument had in the stored rows."""
        settings = Store(self.out / study).settings if self.has(study, "study.json") else {}
        values = {own[name] for part, own in settings.items() if part.startswith(f"method {method} on ")}
        return " or ".join(f"{value:,}" for value in sorted(values)) or "no"

    def far_off(self) -> str:
        """The figures on Env I and II that are more than three times from the paper's."""
        lines = []
        for study, name in (("pointwise", "mse"), ("scalar", "error")):
            for line in self.table(
                study, name, problem=["env1", "env2"], method=list(self.published[study])
            ).itertuples():
                factor = line.mean / self.published[study][line.method][list(self.problems).index(line.problem)]
                if not 1 / _FAR_OFF <= factor <= _FAR_OFF:
                    lines.append((study, line.method, self.problems[line.problem], factor))
        return markdown(pd.DataFrame(lines, columns=["study", "method", "env", "ours / paper"])) if lines else "None."

    def budget(self) -> str:
        """For each study, what was run against what its config asks for."""
        columns = ["study", "repetitions", "in the config", "failed", "not run"]
        return markdown(pd.DataFrame(list(self._budgets()), columns=columns))

    def _budgets(self) -> Iterator[tuple[Any, ...]]:
        for study in STUDIES:
            units, ran = load_plan(study).units, self.table(study, "budget")
            asked = len({unit.seed for unit in units})
            if ran.empty:
                yield study, 0, asked, 0, "all"
                continue
            wanted = dict.fromkeys((unit.method.name, unit.problem) for unit in units)
            done = set(zip(ran["method"], ran["problem"], strict=True))
            missing: dict[str, list[str]] = {}
            for method, problem in (pair for pair in wanted if pair not in done):
                missing.setdefault(method, []).append(self.problems[problem].split()[0])
            span = " to ".join(map(str, sorted({ran["run"].min(), ran["run"].max()})))
            gaps = "; ".join(f"{method} on {', '.join(problems)}" for method, problems in missing.items())
            yield study, span, asked, int(ran["failed"].sum()), gaps or "-"
