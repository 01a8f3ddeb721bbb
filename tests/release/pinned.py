"""What the release did, as ``pin.py`` wrote it down."""

import json
from pathlib import Path

import pytest

SAVED = Path(__file__).with_name("saved")


def pinned(name):
    return json.loads((SAVED / name).read_text(encoding="utf-8"))


def assert_holds(found, released, rel=1e-6, place="the top"):
    """All that the release gave is still there, with numbers equal to rounding. There may be more keys."""
    if isinstance(released, dict):
        assert set(released) <= set(found), f"keys are missing at {place}"
        for key, part in released.items():
            assert_holds(found[key], part, rel, f"{place} / {key}")
    elif isinstance(released, list):
        assert len(found) == len(released), place
        for index, part in enumerate(released):
            assert_holds(found[index], part, rel, f"{place} / {index}")
    else:
        assert found == (pytest.approx(released, rel=rel, abs=1e-9) if isinstance(released, float) else released), place
