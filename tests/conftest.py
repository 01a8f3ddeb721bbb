import os

import pytest
import torch

# Tests run side by side, and their tensors are small.
os.environ["OMP_NUM_THREADS"] = "1"
torch.set_num_threads(1)


@pytest.fixture(autouse=True, scope="session")
def _private_cache(tmp_path_factory):
    os.environ["MIXEDAC_CACHE"] = str(tmp_path_factory.mktemp("cache"))
