"""The densities and changes of coordinates on which the reseed move's weights rest."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, optimize

import otsos
from otsos._geometry import sums
from otsos._mcmc import fits, ladders, scout
from otsos._transport.cost import cost_matrix

pytestmark = pytest.mark.usefixtures("x64")


def one_cell(local, seed=0):
    data = otsos.simulate(seed, n=80, k=1, local=local, kappa=1000)
    model = otsos.build_logdensity(data.x, data.y, local=local)
    return model, jax.tree.map(jnp.asarray, data.params)


@pytest.mark.parametrize("seed", range(3))
def test_a_ladder_s_density_quantiles_and_distribution_agree(seed):
    model, params = one_cell("rotation", seed)
    masses = np.random.default_rng(seed).dirichlet(np.ones(80))
    ladder = jax.jit(ladders.build_ladders)(cost_matrix(model.x, params.atoms), masses, model)
    wanted = (np.arange(50_000) + 0.5) / 50_000
    potentials = jax.jit(ladders.potentials_at)(ladder, wanted[None], model)[0]
    locate = jax.jit(jax.vmap(lambda potential: ladders.locate(ladder, potential[None], model)))
    quantiles, log_density = (np.ravel(values) for values in locate(potentials))

    np.testing.assert_allclose(quantiles, wanted, atol=1e-12)
    # Each of the 24 jumps in the density can cost about one step of the grid, times its ratio.
    mass = integrate.cumulative_trapezoid(np.exp(log_density), potentials)
    np.testing.assert_allclose(mass, wanted[1:] - wanted[0], atol=1e-3)
    assert locate(ladder.knots[:, -1] + 0.1)[1] == -np.inf


@pytest.mark.parametrize("local", ["rotation", "projective"])
def test_standard_coordinates_measure_the_loss_of_likelihood(local):
    model, params = one_cell(local)
    fit = jax.jit(fits.fit_maps)(np.ones((1, 80), bool), params, model)

    @jax.jit
    def loss(standard):
        maps = fits.place(fit, standard[None], model)[0]
        return -model.pointwise(params._replace(maps=maps), jnp.zeros(80, int)).sum()

    standard = np.random.default_rng(0).normal(size=fit.drift.shape)
    maps = jax.jit(fits.place)(fit, standard, model)[0]
    np.testing.assert_allclose(jax.jit(fits.standardize)(fit, maps, model), standard, atol=1e-8)
    best = optimize.minimize(loss, 0 * standard[0], method="Powell")
    assert np.linalg.norm(best.x) < 0.2
    assert loss(best.x + standard[0]) - best.fun == pytest.approx(np.sum(standard**2) / 2, rel=0.1)


def test_the_scout_s_evidence_is_that_of_a_bayesian_linear_model():
    rng = np.random.default_rng(0)
    design, response = rng.normal(size=(12, 3)), rng.normal(size=12)
    covariance = np.eye(12) + design @ design.T
    # Relative to the model with no coefficients.
    explained = response @ response - response @ np.linalg.solve(covariance, response)
    expected = (explained - np.linalg.slogdet(covariance)[1]) / 2
    system = design.T @ np.column_stack([design, response])
    assert jax.jit(scout._log_evidence)(system) == pytest.approx(expected)


@pytest.mark.slow
@pytest.mark.parametrize("local", ["rotation", "projective"])
@pytest.mark.parametrize("name", ["reseed", "gauss_newton_maps"])
def test_sums_in_blocks_give_the_same_moves(name, local, monkeypatch):
    data = otsos.simulate(0, n=200, k=3, local=local)
    model = otsos.build_logdensity(data.x, data.y, local=local)

    def moved():
        kernel = getattr(otsos.kernels, name)(model)
        start = kernel.init(jax.tree.map(jnp.asarray, data.params))
        return jax.jit(kernel.step)(jax.random.key(0), start)[0].position

    whole = moved()
    monkeypatch.setattr(sums, "BLOCK", 48)
    jax.clear_caches()
    in_blocks = moved()
    jax.clear_caches()
    assert not np.allclose(whole.maps, data.params.maps)
    # Some of the sums that shape a proposal are in single precision.
    chex.assert_trees_all_close(in_blocks, whole, atol=1e-4)
