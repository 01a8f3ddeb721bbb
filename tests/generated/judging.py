"""Run the default on a case, and set each of its numbers beside the truth, as a record of plain values."""

import math
import time
import traceback

from mixedac_pl import InputError
from tests.generated.cases import draw_case


def judge(seed, improve=False, **changes):
    """With ``improve``, the numbers are of the policy that is learned on the log. ``changes`` go to the call."""
    case, began = draw_case(seed), time.process_time()
    record = {"seed": seed, "tags": case.tags, "rows": len(case.log), "warnings": [], "checks": [], "numbers": []}
    try:
        case, answer = case.improve() if improve else (case, case.run(**changes))
        record |= _beside(case.truths, answer)
    except InputError as error:
        record["refusal"] = str(error)
    except Exception:
        record["crash"] = traceback.format_exc(limit=-3)
    return record | {"seconds": round(time.process_time() - began, 2)}


def _beside(truths, answer):
    numbers, warnings, checks = [], set(), set()
    for key, truth in truths.items():
        # The first outcome goes by another name where it is the only one.
        whole = answer if key.outcome == "reward" else answer.outcomes[key.outcome]
        result = whole.results[key.policy] if hasattr(whole, "results") else whole
        if (read := _read(key, whole, result)) is None:
            continue
        estimate, (low, high), verdict = read
        codes = {warning.code for warning in result.warnings}
        failed = {check.name for check in getattr(result, "checks", ()) if not check.holds}
        warnings, checks = warnings | codes, checks | failed
        found = {"estimate": float(estimate), "low": float(low), "high": float(high), "verdict": verdict}
        told = {"warned": bool(codes), "failed_check": bool(failed)}
        told |= {"parts": getattr(result, "error_parts", {})} if key.quantity == "value" else {}
        numbers.append(key._asdict() | {"truth": truth.value, "slack": truth.slack} | found | told)
    return {"numbers": numbers, "warnings": sorted(warnings), "checks": sorted(checks)}


def _read(key, whole, result):
    """An estimate, its interval and any verdict. None for a group that the log happens to lack."""
    match key.quantity:
        case "value":
            return result.value, result.interval, None
        case "logger":
            return result.logger.value, result.logger.interval, None
        case "gain":
            return result.difference.value, result.difference.interval, result.verdict.value
        case "pair":
            gap = whole.difference(key.policy, key.part)
            return gap.value, gap.interval, gap.verdict.value
        case "query":
            return result.values[key.part], result.intervals[key.part], None
        case "quantile" | "cvar":
            found = getattr(result.distribution, key.quantity)(key.part)
            return found.value, found.interval, None
        case "bounds":
            return result.value, result.bounds, None
        case "gain_bounds":
            return result.difference.value, result.bounds.difference, None
        case "group" | "group_gain":
            groups = result.groups.set_index("group")
            if key.part not in groups.index:
                return None
            row = groups.loc[key.part]
            if key.quantity == "group":
                return row.value, (row.low, row.high), None
            verdict = "better" if row.difference_low > 0 else "worse" if row.difference_high < 0 else "cannot tell"
            return row.difference, (row.difference_low, row.difference_high), verdict
    raise KeyError(key.quantity)


def half_widths_off(number):
    """The error over the interval's reach on the side of the truth. NaN where no interval was given."""
    error = number["truth"] - number["estimate"]
    reach = number["high"] - number["estimate"] if error > 0 else number["estimate"] - number["low"]
    return math.nan if math.isnan(reach) else abs(error) / (max(reach, 0) + number["slack"])


def has_wrong_verdict(number):
    """Whether a verdict is untrue. Where the policies are worth the same, either of better and worse is."""
    truth, slack = number["truth"], number["slack"]
    wrong = {"better": truth < 1e-6 * slack, "worse": truth > -1e-6 * slack, "no difference": abs(truth) > slack}
    return wrong.get(number["verdict"], False)
