import os
from pathlib import Path

import jax
import pytest


@pytest.fixture
def x64():
    """Run a test of the functional layer in float64 without changing JAX's global setting."""
    with jax.enable_x64():
        yield


@pytest.fixture(scope="session")
def data_dir():
    folder = os.environ.get("OTSOS_DATA")
    if not folder:
        pytest.skip("set OTSOS_DATA to the folder of public data sets (see docs/data.md)")
    return Path(folder)
