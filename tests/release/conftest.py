import shutil

import pytest

from tests.release.pinned import SAVED


@pytest.fixture
def _in_a_copy(tmp_path, monkeypatch):
    """Work in a copy of the saved files, since stored configs name their logs by relative paths."""
    monkeypatch.chdir(shutil.copytree(SAVED, tmp_path / "saved"))
