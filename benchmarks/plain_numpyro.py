"""The projective mixture with per-cell von Mises-Fisher noise, written plainly in NumPyro."""

import time

import jax
import jax.numpy as jnp
import numpy as np

import otsos
from benchmarks.fitting import real_pairs
from benchmarks.store import Result
from otsos._model.noise.frame import reference_frame
from otsos._model.soft import ATOM_SPREAD, MAP_SPREAD, OMEGA_RADII
from otsos._posterior.diagnose import mixing
from otsos._posterior.thinning import evenly
from otsos._search.soft_start import find_soft_start

NUM_CHAINS, _NUM_ROWS = 4, 64


def _cells(values, chart, x):
    """Log shares (k, n) and mean directions (k, n, 3)."""
    atoms = values["atoms"] / jnp.linalg.norm(values["atoms"], axis=1, keepdims=True)
    cosines = atoms @ jnp.vstack([chart.anchor, x]).T
    costs = jnp.arccos(jnp.clip(cosines, -1 + 1e-6, 1 - 1e-6)) ** 2 / 2
    omega = OMEGA_RADII * chart.radius * jnp.exp(values["omega"])
    logits = values["levels"][:, None] - (costs[:, 1:] - costs[:, :1]) / omega
    element = jnp.einsum("ka,aij->kij", values["maps"], chart.basis)
    stretch, turn = (jax.scipy.linalg.expm((element + s * element.mT) / 2) for s in (1, -1))
    images = x @ (chart.rotation @ chart.unbalance @ stretch @ turn @ chart.balance).mT
    return jax.nn.log_softmax(logits, 0), images / jnp.linalg.norm(images, axis=2, keepdims=True)


def _model(chart, x, y, k):
    import numpyro
    from numpyro import distributions as laws

    def free(name, *shape):
        return numpyro.sample(name, laws.ImproperUniform(laws.constraints.real, (), shape))

    values = {
        "atoms": free("atoms", k, 3),
        "levels": free("levels", k),
        "omega": numpyro.sample("omega", laws.Normal()),
        "maps": numpyro.sample("maps", laws.Normal(0, MAP_SPREAD).expand([k, 8])),
    }
    pooled = free("kappa")
    offsets = numpyro.sample("noise_offsets", laws.Normal(0, 0.7).expand([k, 1]))
    log_shares, means = _cells(values, chart, x)

    lengths, shares = jnp.log(jnp.linalg.norm(values["atoms"], axis=1)), jnp.exp(log_shares)
    weights = shares.mean(axis=1)
    jacobian = jnp.diag(weights) - shares @ shares.T / len(x)
    numpyro.factor("lengths", -jnp.sum((lengths / ATOM_SPREAD) ** 2 / 2 + 3 * lengths))
    numpyro.factor("weights", jnp.linalg.slogdet(jacobian[1:, 1:])[1] - jnp.log(weights).sum() / 2)
    numpyro.factor("mean level", -(values["levels"].mean() ** 2) / 2)
    numpyro.factor("flat kappa", pooled)

    kappa = jnp.exp(pooled + offsets) / chart.variance
    peak = jnp.log(kappa / (2 * jnp.pi)) - jnp.log1p(-jnp.exp(-2 * kappa))
    terms = log_shares + peak - kappa / 2 * jnp.sum((y - means) ** 2, axis=2)
    numpyro.factor("pairs", jax.nn.logsumexp(terms, axis=0).sum())


def plain_fit(file: str, n: int, k: int, key: int, num_warmup: int, num_draws: int) -> Result:
    """NumPyro's NUTS in float32, from otsos's own starts, which are not charged to it."""
    from numpyro.infer import MCMC, NUTS
    from numpyro.infer.util import log_density

    if jax.device_count() < NUM_CHAINS:
        raise RuntimeError("without a device for each chain, NumPyro would run them in turn")
    x, y = (values[:n] for values in real_pairs(file))
    with jax.enable_x64():
        ours = otsos.build_logdensity(
            x, y, partition="mixture", local="projective", frame=reference_frame(y)
        )
        rng = np.random.default_rng(key)
        starts = [find_soft_start(rng, ours, k, True) for _ in range(NUM_CHAINS)]
        heights = np.array([jax.jit(ours.__call__)(start) for start in starts])
    chart = jax.tree.map(lambda leaf: jnp.asarray(np.asarray(leaf), jnp.float32), ours.chart)
    arguments = chart, jnp.asarray(x), jnp.asarray(y), k
    values = [start._asdict() for start in starts]
    values = [{name: jnp.asarray(v) for name, v in one.items() if v.size} for one in values]
    plain = np.array([log_density(_model, arguments, {}, one)[0] for one in values])
    if np.ptp(plain - heights) > 0.1:
        raise AssertionError(f"the two densities differ by more than a constant: {plain - heights}")

    start = time.perf_counter()
    sampler = NUTS(_model, max_tree_depth=6)
    lengths = {"num_warmup": num_warmup, "num_samples": num_draws, "num_chains": NUM_CHAINS}
    run = MCMC(sampler, **lengths, progress_bar=False)
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *values)
    run.run(jax.random.key(key), *arguments, init_params=stacked)
    draws = jax.block_until_ready(run.get_samples())
    seconds = time.perf_counter() - start

    log_shares, means = jax.vmap(_cells, (0, None, None))(draws, chart, x[evenly(n, _NUM_ROWS)])
    mean = np.sum(np.exp(log_shares)[..., None] * means, axis=1)
    series = (mean / np.linalg.norm(mean, axis=2, keepdims=True)).reshape(NUM_CHAINS, num_draws, -1)
    rhat, ess = np.quantile(mixing.rhat(series), 0.95), np.median(mixing.ess_bulk(series))
    return {"seconds": seconds, "rhat": {"predictions": rhat}, "ess": ess}
