import os

import pytest


@pytest.fixture(scope="session")
def root(pytestconfig):
    return pytestconfig.rootpath


@pytest.fixture(scope="session")
def environment(tmp_path_factory):
    """Variables for child processes, which share what they compile and leave the user's cache."""
    defaults = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path_factory.mktemp("compiled")),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0.2",
    }
    variables = defaults | dict(os.environ)
    if folder := variables.get("OTSOS_DATA"):
        variables["OTSOS_DATA"] = os.path.abspath(folder)
    return variables
