import chex
import jax
import numpy as np
import pytest
from scipy import special, stats
from scipy.spatial.distance import pdist

import otsos

pytestmark = pytest.mark.usefixtures("x64")

N, K, OMEGA = 60, 4, 0.1
evaluate = jax.jit(lambda logdensity, params: logdensity(params))


def unit(rows):
    return rows / np.linalg.norm(rows, axis=-1, keepdims=True)


def pairs(dim=3, seed=0):
    return unit(np.random.default_rng([seed, dim]).normal(size=(2, N, dim)))


def costs(x, params):
    return np.arccos(x @ params.atoms[params.active].T) ** 2 / 2


def shares(x, params):
    return special.softmax((params.potentials[params.active] - costs(x, params)) / OMEGA, axis=1)


def make_params(seed, x, local="rotation", offsets=0, active=(True,) * K):
    """Random parameters whose weights are those that the potentials solve for."""
    rng, dim = np.random.default_rng(seed), x.shape[1]
    maps = stats.special_ortho_group.rvs(dim, K, random_state=rng)
    if local == "projective":
        stretch = rng.normal(size=(K, 1, dim))
        maps = maps * np.exp(stretch - stretch.mean(axis=-1, keepdims=True))
    params = otsos.Params(
        atoms=unit(rng.normal(size=(K, dim))),
        log_weights=np.full(K, -np.inf),
        potentials=0.1 * rng.normal(size=K),
        maps=maps,
        kappa=np.asarray(rng.uniform(1, 10)),
        noise_shape=np.zeros(0),
        noise_offsets=rng.normal(size=(K, offsets)),
        active=np.array(active),
    )
    params.log_weights[params.active] = np.log(shares(x, params).mean(axis=0))
    return params


def log_likelihood(x, y, params):
    cells = np.flatnonzero(params.active)[shares(x, params).argmax(axis=1)]
    kappas = params.kappa * np.exp(params.noise_offsets.sum(axis=1))
    return sum(
        stats.vonmises_fisher(unit(params.maps[cell] @ point), kappas[cell]).logpdf(response)
        for point, response, cell in zip(x, y, cells, strict=True)
    )


def log_prior(params, prior):
    weights, dim = np.exp(params.log_weights[params.active]), params.atoms.shape[1]
    total = stats.dirichlet(np.full(len(weights), prior.concentration)).logpdf(weights)
    total += stats.norm(0, prior.noise_spread).logpdf(params.noise_offsets).sum()
    if prior.kappa_gamma:
        shape, rate = prior.kappa_gamma
        total += stats.gamma(shape, scale=1 / rate).logpdf(params.kappa)
    if prior.maps == "proper":
        total -= dim**2 * np.log(np.linalg.norm(params.maps, axis=(1, 2))).sum()
    return total


def log_jacobian(x, params):
    q = shares(x, params)
    return np.linalg.slogdet((np.diag(q.sum(axis=0)) - q.T @ q)[1:, 1:] / (N * OMEGA))[1]


@pytest.mark.parametrize(
    ("local", "dim", "offsets"),
    [
        ("rotation", 3, 0),
        ("projective", 4, 1),
        pytest.param("projective", 2, 0, marks=pytest.mark.slow),
    ],
)
@pytest.mark.parametrize(
    "prior",
    [
        otsos.Prior(),
        otsos.Prior(concentration=3, kappa_gamma=(2, 0.3), noise_spread=2, maps="flat"),
    ],
)
@pytest.mark.parametrize("prior_only", [False, True])
def test_density_over_potentials_matches_scipy(local, dim, offsets, prior, prior_only):
    x, y = pairs(dim)
    options = {"local": local, "omega": OMEGA, "prior": prior, "prior_only": prior_only}
    logdensity = otsos.build_logdensity(x, y, solver=None, **options)
    gaps = []
    for seed in range(4):
        params = make_params(seed, x, local, offsets)
        expected = log_prior(params, prior) + log_jacobian(x, params)
        expected += 0 if prior_only else log_likelihood(x, y, params)
        gaps.append(
            float(evaluate(logdensity, params._replace(log_weights=np.zeros(K)))) - expected
        )
    assert np.ptp(gaps) < 1e-8


def test_log_likelihood_is_normalised():
    x, y = pairs()
    params = make_params(0, x)
    value = jax.jit(otsos.build_logdensity(x, y).log_likelihood)(params)
    assert float(value) == pytest.approx(log_likelihood(x, y, params), abs=1e-9)


def test_densities_over_weights_and_potentials_differ_by_the_jacobian():
    x, y = pairs()
    solving = otsos.build_logdensity(x, y, omega=OMEGA)
    direct = otsos.build_logdensity(x, y, omega=OMEGA, solver=None)
    for seed in range(4):
        params = make_params(seed, x)
        over_weights = float(evaluate(solving, params._replace(potentials=np.zeros(K))))
        over_potentials = float(evaluate(direct, params._replace(potentials=params.potentials + 3)))
        assert over_potentials - over_weights == pytest.approx(log_jacobian(x, params), abs=1e-8)


def test_a_failed_solve_gives_minus_infinity():
    def hopeless(x, atoms, weights, omega, init):
        return otsos.Transport(init, False, 1.0, 0)

    x, y = pairs()
    assert evaluate(otsos.build_logdensity(x, y, solver=hopeless), make_params(0, x)) == -np.inf


def test_each_k_gets_its_prior_probability_shared_among_its_sets_of_cells():
    x, y = pairs()
    prior = otsos.Prior(k_probabilities=[4, 3, 2, 1])
    logdensity = otsos.build_logdensity(x, y, omega=OMEGA, solver=None, prior=prior, max_k=K)
    gaps = []
    for active in np.array([[0, 0, 1, 0], [1, 0, 0, 1], [0, 1, 1, 1], [1, 1, 1, 1]], bool):
        params, k = make_params(0, x, active=active), active.sum()
        expected = log_likelihood(x, y, params) + log_prior(params, prior) + log_jacobian(x, params)
        expected += np.log(prior.k_probabilities[k - 1] / special.comb(K, k))
        gaps.append(float(evaluate(logdensity, params)) - expected)
    assert np.ptp(gaps) < 1e-8


def test_bounds_of_the_prior():
    x, y = pairs()
    params = make_params(0, x)

    def value(params, **settings):
        prior = otsos.Prior(**settings)
        return evaluate(otsos.build_logdensity(x, y, omega=OMEGA, solver=None, prior=prior), params)

    closest = np.arccos(1 - pdist(params.atoms, "cosine").min())
    assert value(params, min_separation=0.999 * closest) == value(params) > -np.inf
    assert value(params, min_separation=1.001 * closest) == -np.inf
    assert value(params, max_kappa=0.999 * params.kappa) == -np.inf
    for kappa in (0.0, -1.0):
        assert value(params._replace(kappa=np.asarray(kappa))) == -np.inf
    assert value(params._replace(potentials=np.array([-1e3, 0, 0, 0]))) == -np.inf


def test_vmap_and_new_data_or_settings_trace_once():
    chex.clear_trace_counter()
    counted = chex.assert_max_traces(lambda logdensity, params: logdensity(params), n=1)
    batched = jax.jit(jax.vmap(counted, (None, 0)))
    for seed, options in enumerate(
        [{}, {"omega": 1}, {"prior_only": True}, {"prior": otsos.Prior(kappa_gamma=(2, 1))}]
    ):
        x, y = pairs(seed=seed)
        logdensity = otsos.build_logdensity(x, y, solver=None, **options)
        points = [make_params(seed + i, x) for i in range(3)]
        values = batched(logdensity, jax.tree.map(lambda *leaves: np.stack(leaves), *points))
        np.testing.assert_allclose(values, [evaluate(logdensity, point) for point in points])


@pytest.mark.slow
def test_gradient_matches_finite_differences_with_atoms_on_and_opposite_covariates():
    x, y = pairs()
    params, logdensity = make_params(0, x), otsos.build_logdensity(x, y, omega=OMEGA, solver=None)
    gradient = jax.jit(jax.grad(logdensity, allow_int=True))
    slopes, rng = gradient(params), np.random.default_rng(0)
    for name in ("atoms", "potentials", "maps", "kappa"):
        value = getattr(params, name)
        step = 1e-6 * rng.normal(size=value.shape)
        up, down = (
            evaluate(logdensity, params._replace(**{name: value + s})) for s in (step, -step)
        )
        assert np.sum(getattr(slopes, name) * step) == pytest.approx(float(up - down) / 2, rel=1e-5)
    params.atoms[:2] = x[0], -x[1]
    assert np.isfinite(gradient(params).atoms).all()


def test_float32_follows_the_inputs():
    x, y = pairs()
    params = make_params(0, x)
    single = jax.tree.map(lambda a: a if a.dtype == bool else a.astype(np.float32), (x, y, params))
    value = evaluate(otsos.build_logdensity(*single[:2], omega=OMEGA, solver=None), single[2])
    expected = evaluate(otsos.build_logdensity(x, y, omega=OMEGA, solver=None), params)
    assert value.dtype == np.float32
    np.testing.assert_allclose(value, expected, rtol=1e-5)
    assert jax.eval_shape(otsos.build_logdensity(*single[:2]), single[2]).dtype == np.float32


@pytest.mark.parametrize("field", otsos.Params._fields)
def test_parameters_of_the_wrong_shape_or_type_are_refused(field):
    x, y = pairs()
    params, logdensity = make_params(0, x), otsos.build_logdensity(x, y)
    value = getattr(params, field)
    for wrong in (value[None], np.zeros(value.shape, int)):
        with pytest.raises(AssertionError, match="Chex"):
            evaluate(logdensity, params._replace(**{field: wrong}))


def test_wrong_data_and_options_are_refused():
    x, y = pairs()
    for data in [(x, y[1:]), (x[0], y[0]), (x, y.astype(np.float32)), (x.astype(int), y)]:
        with pytest.raises(AssertionError, match="Chex"):
            otsos.build_logdensity(*data)
    with pytest.raises(AssertionError, match="Chex"):
        otsos.build_logdensity(x, y, frame=np.eye(2))
    with pytest.raises(AssertionError, match="Chex"):
        otsos.build_logdensity(x, y, max_k=K + 1)(make_params(0, x))
    with pytest.raises(ValueError, match="did you mean 'projective'"):
        otsos.build_logdensity(x, y, local="projectiv")
    with pytest.raises(TypeError, match="prior must be"):
        otsos.build_logdensity(x, y, prior={})
