import pytest

from mixedac_pl import InputError
from mixedac_pl.ranks import Ranks


@pytest.mark.parametrize("where", [{"strategy": "ddp_spawn"}, {"accelerator": "abacus"}, {"devices": 0}, {"nodes": 2}])
def test_hardware_that_cannot_be_used_is_bad_input(where):
    with pytest.raises(InputError):
        Ranks.launch(**where)
