"""What many records add up to."""

from collections import Counter

import pandas as pd

from tests.generated.judging import half_widths_off, has_wrong_verdict

FAR = 2  # Half-widths.
HEADLINE = ("value", "gain")
GOALS = {
    "far_unwarned": (0, 0.01),
    "far": (0, 0.02),
    "value_covered": (0.92, 1),
    "gain_covered": (0.92, 1),
    "ordinary_warned": (0, 0.1),
    "median_error": (0.25, FAR),
    "no_interval": (0, 0),
    "refusals": (0, 0),
    "crashes": (0, 0),
}
_COLUMNS = ("seed", "kind", "off", "wrong", "warned", "failed_check")


def numbers_of(records):
    """A row for each judged number. The value and the gain of further outcomes are kinds of their own."""

    def kind(number):
        further = number["outcome"] != "reward" and number["quantity"] in HEADLINE
        return "outcome_" * further + number["quantity"]

    rows = [
        (record["seed"], kind(one), half_widths_off(one), has_wrong_verdict(one), one["warned"], one["failed_check"])
        for record in records
        for one in record["numbers"]
    ]
    return pd.DataFrame(rows, columns=_COLUMNS).astype({"off": float} | dict.fromkeys(_COLUMNS[3:], bool))


def _errors(numbers):
    """Being far off is a share of cases, as one such number spoils a case. The rest are over numbers."""
    far, off, cases = numbers[numbers.off > FAR], numbers.off.dropna(), numbers.seed.nunique()
    return {
        "far_unwarned": far[~far.warned].seed.nunique() / max(cases, 1),
        "far": far.seed.nunique() / max(cases, 1),
        "covered": (off <= 1).mean(),
        "median_error": off.median(),
        "wrong_verdicts": int(numbers.wrong.sum()),
        "no_interval": len(numbers) - len(off),
    }


def figures(records):
    """The figures for the value and the gain of the first outcome, under every target."""
    numbers = numbers_of(records)
    numbers = numbers[numbers.kind.isin(HEADLINE)]
    ordinary = [record for record in records if "ordinary" in record["tags"]]
    found = {"cases": len(records), "ordinary": len(ordinary)} | _errors(numbers)
    found |= {f"{kind}_covered": _errors(numbers[numbers.kind == kind])["covered"] for kind in HEADLINE}
    return found | {
        "ordinary_warned": pd.Series([bool(record["warnings"]) for record in ordinary], dtype=float).mean(),
        "ordinary_failed_check": pd.Series([bool(record["checks"]) for record in ordinary], dtype=float).mean(),
        "refusals": sum("refusal" in record for record in records),
        "crashes": sum("crash" in record for record in records),
    }


def summary(records, worst=25):
    numbers, by_seed = numbers_of(records), {record["seed"]: record for record in records}
    ordinary = [record for record in records if "ordinary" in record["tags"]]
    lines = ["Value and gain. Far is over two half-widths off, as a share of cases; errors are in half-widths."]
    for name, number in figures(records).items():
        low, high = GOALS.get(name, (None, None))
        goal = "" if low is None else f"{'meets' if low <= number <= high else 'MISSES'} {low} to {high}"
        lines.append(f"  {name:22} {round(number, 3):<7} {goal}".rstrip())
    lines.append(f"  {'median_seconds':22} {pd.Series([record['seconds'] for record in records]).median():.2f}")
    for title, name in (("Warnings", "warnings"), ("Failed checks", "checks")):
        counts = Counter(code for record in ordinary for code in record[name]).most_common()
        lines.append(f"{title} on ordinary cases: {', '.join(f'{code} {n}' for code, n in counts) or 'none'}")

    kinds = {kind: {"numbers": len(rows)} | _errors(rows) for kind, rows in numbers.groupby("kind")}
    tags = sorted({tag for record in records for tag in record["tags"]})
    tagged = {tag: figures([record for record in records if tag in record["tags"]]) for tag in tags}
    shown = ["cases", "far_unwarned", "far", "covered", "median_error", "wrong_verdicts", "ordinary_warned", "refusals"]
    lines += ["", "By kind of number", _table(kinds).to_string(), "", "Value and gain by tag"]
    lines.append(_table(tagged)[shown].sort_values("far", ascending=False, kind="stable").to_string())

    lines += ["", "The value without each part of its error, where that part is over a tenth of the interval"]
    lines.append(_table(_without_parts(records)).to_string())

    far, headline = numbers[numbers.off > FAR].sort_values("off", ascending=False), numbers.kind.isin(HEADLINE)
    spoiled = far[headline[far.index]]
    for title, rows in (("value or gain", spoiled), ("another number only", far[~far.seed.isin(spoiled.seed)])):
        lines += ["", f"Worst seeds, by {title}"]
        for row in rows.drop_duplicates("seed").head(worst).itertuples():
            record = by_seed[row.seed]
            told = ", ".join(record["warnings"] + [f"check {name}" for name in record["checks"]]) or "no warning"
            lines.append(f"  {row.seed}: {row.kind} {row.off:.1f} off ({told}): {' '.join(record['tags'])}")
    for name in ("refusal", "crash"):
        for record in records:
            if name in record:
                lines.append(f"{name} at {record['seed']}: {record[name].strip().splitlines()[-1][:200]}")
    return "\n".join(lines)


def _without_parts(records):
    values = [one for record in records for one in record["numbers"] if one.get("parts")]
    shares = pd.DataFrame([one["parts"] for one in values]).drop(columns="sampling", errors="ignore")
    shares = shares.div([sum(one["parts"].values()) for one in values], axis=0)
    off = pd.Series(map(half_widths_off, values), dtype=float)
    found = {name: (off[share > 0.1], (1 - share[share > 0.1]).clip(lower=0) ** 0.5) for name, share in shares.items()}
    return {
        name: {"numbers": len(own), "covered": (own <= 1).mean(), "covered_without": (own <= left).mean()}
        for name, (own, left) in found.items()
    }


def _table(rows):
    return pd.DataFrame.from_dict(rows, orient="index").round(3)
