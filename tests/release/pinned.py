"""What the releases did, as ``pin.py`` wrote it down."""

import json
from pathlib import Path

import pytest

FIRST, SECOND, THIRD = "c4a438c", "9901d81", "c5159c6"
FOLDERS = {FIRST: Path(__file__).with_name("saved")}
FOLDERS |= {release: Path(__file__).with_name(f"saved-{release}") for release in (SECOND, THIRD)}
# Tests elsewhere take their sample files from here.
SAVED = FOLDERS[FIRST]

of_each_release = pytest.mark.parametrize("release", FOLDERS)


def pinned(release, name):
    return json.loads((FOLDERS[release] / name).read_text(encoding="utf-8"))


def entries(name):
    """Each release that has one of these files, with each of its keys."""
    having = [release for release, folder in FOLDERS.items() if (folder / name).exists()]
    return [(release, key) for release in having for key in pinned(release, name)]


def files(pattern):
    """The files of all releases that match."""
    found = ((release, path) for release, folder in FOLDERS.items() for path in sorted(folder.glob(pattern)))
    return [pytest.param(path, id=f"{release}-{path.stem}") for release, path in found]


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
