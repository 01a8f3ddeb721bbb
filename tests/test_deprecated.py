import sys
from importlib import import_module

import pytest

from mixedac_pl import deprecated


@pytest.mark.parametrize(("old", "new"), deprecated.MOVED.items())
def test_an_old_path_gives_the_moved_object_and_warns_at_the_caller(old, new, monkeypatch):
    (module, _, name), (home, _, renamed) = old.partition(":"), new.partition(":")
    home = import_module(f"mixedac_pl.{home}")
    if not name:
        monkeypatch.delitem(sys.modules, f"mixedac_pl.{module}", raising=False)
    names = {}
    with pytest.warns(DeprecationWarning, match="has moved to") as caught:
        exec(f"from mixedac_pl.{module} import {name or '*'}", names)
    assert "<string>" in {warning.filename for warning in caught}
    for key in [name] if name else home.__all__:
        assert names[key] is getattr(home, renamed or key)
