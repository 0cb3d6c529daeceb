import os
from pathlib import Path

# ArviZ's first import of a day writes a file, and two workers that race to do so can crash.
# The main process loads this module before it starts them.
import arviz  # noqa: F401
import jax
import numpy as np
import pytest
from scipy.linalg import expm
from scipy.special import softmax

import otsos
from otsos._posterior.records import Draws, SampleStats, Settings
from tests.optimisation import optimisation

# Most of the tests' time is compilation, which this halves. Later versions of XLA lack the flag.
if jax.__version_info__[:2] == (0, 10):
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")


def pytest_collection_modifyitems(config, items):
    """The manual runs as users run it. Short tests come last, so that workers end together."""
    tests = config.rootpath / "tests"
    for item in items:
        if item.path.parent == tests / "docs":
            item.add_marker(pytest.mark.optimisation("full"))
    items.sort(key=lambda item: item.path.parent.name in ("geometry", "model", "transport"))


@pytest.hookimpl(trylast=True)
def pytest_configure(config):
    """Workers, the scripts that they start, and later runs all share what is compiled.

    `pytest --cache-clear` empties the folder.
    """
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ and hasattr(config, "cache"):
        folder = config.cache.mkdir("compiled")
        otsos.enable_cache(folder)
        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
        os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.1")


@pytest.fixture(scope="session", autouse=True)
def _light_optimisation():
    """Shared fits get one level whichever test asks first, since levels may round differently."""
    with optimisation("light"):
        yield


@pytest.fixture(autouse=True)
def optimisation_level(request):
    """The level in the test's `optimisation` mark, which holds while the test runs."""
    mark = request.node.get_closest_marker("optimisation")
    level = mark.args[0] if mark else "light"
    with optimisation(level):
        yield level


@pytest.fixture
def x64():
    """Run a test of the functional layer in float64 without changing JAX's global setting."""
    with jax.enable_x64():
        yield


@pytest.fixture(scope="session")
def data_dir():
    folder = os.environ.get("OTSOS_DATA")
    if not folder:
        pytest.skip("set OTSOS_DATA to the folder of public data sets (see docs/gallery.md)")
    return Path(folder)


@pytest.fixture(scope="session")
def make_posterior():
    """Build (posterior, simulation) with no sampler, from draws jittered around the truth."""

    def make(num_chains=2, num_draws=100, jitter=0.01, seed=0, **simulation):
        data = otsos.simulate(seed, **{"n": 200, "k": 3, **simulation})
        truth, rng, shape = data.params, np.random.default_rng(seed), (num_chains, num_draws)
        local_noise = truth.noise_offsets.shape[1] > 0

        def around(value, scale=jitter):
            return value + scale * rng.normal(size=shape + np.shape(value))

        atoms = around(truth.atoms)
        atoms /= np.linalg.norm(atoms, axis=-1, keepdims=True)
        potentials = around(truth.potentials)
        potentials -= potentials.mean(axis=-1, keepdims=True)
        costs = np.arccos(np.clip(atoms @ data.x.T, -1, 1)) ** 2 / 2
        weights = softmax((potentials[..., None] - costs) / 0.01, axis=2).mean(axis=-1)
        turns = around(np.zeros_like(truth.maps))
        offsets = truth.noise_offsets
        draws = Draws(
            atoms=atoms,
            weights=weights,
            potentials=potentials,
            maps=expm((turns - turns.mT) / 2) @ truth.maps,
            kappa=truth.kappa * np.exp(around(offsets[:, 0] if local_noise else 0.0)),
            noise_shape=around(truth.noise_shape + (offsets[:, 1:] if local_noise else 0)),
            active=np.ones(weights.shape, bool),
        )
        settings = Settings(
            k=len(truth.atoms),
            infer_k=False,
            local=data.local,
            noise=simulation.get("noise", "vmf"),
            local_noise=local_noise,
            omega=0.01,
            prior=otsos.Prior(),
            prior_only=False,
            sampler="auto",
            num_warmup=0,
            thin=1,
            key=(0, seed),
        )
        stats = SampleStats(
            log_likelihood=around(0.0, 1.0),
            acceptance={"maps": np.full(shape, 0.5)},
            failed_solves=np.zeros(shape),
        )
        posterior = otsos.Posterior(
            draws=draws,
            x=data.x,
            y=data.y,
            settings=settings,
            stats=stats,
            _frame=np.eye(data.x.shape[1]),
        )
        return posterior, data

    return make


@pytest.fixture(scope="session")
def small_data():
    return otsos.simulate(0, n=200, k=3)


@pytest.fixture(scope="session")
def small_fit(small_data):
    """A real fit. Other fits with n = 200, k = 3 and default maps and noise compile nothing."""
    return otsos.fit(small_data.x, small_data.y, k=3, key=0, num_draws=300, progress=False)
