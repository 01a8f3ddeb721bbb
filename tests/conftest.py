import os
from pathlib import Path

import pytest
import torch

# Tests run side by side, and their tensors are small.
os.environ["OMP_NUM_THREADS"] = "1"
torch.set_num_threads(1)


def pytest_collection_modifyitems(items):
    # The manual's pages run long. They go first, so that no process is left alone with one at the end.
    items.sort(key=lambda item: item.path.parent != Path(__file__).parent)


@pytest.fixture(autouse=True, scope="session")
def _private_cache(tmp_path_factory):
    os.environ["MIXEDAC_CACHE"] = str(tmp_path_factory.mktemp("cache"))
