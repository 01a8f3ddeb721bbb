import shutil

import pytest

from tests.release.pinned import FOLDERS


@pytest.fixture
def _in_a_copy(release, tmp_path, monkeypatch):
    """Work in a copy of the saved files, since stored configs name their logs by relative paths."""
    monkeypatch.chdir(shutil.copytree(FOLDERS[release], tmp_path / "saved"))
