"""Rows of no weight let data of many sizes share one program, and must change nothing."""

import functools

import jax
import numpy as np
import pytest

import otsos
from otsos._fit.samplers import UNTEMPERED
from otsos._mcmc.sweep import advance, start_chain
from otsos._model.marginal import approximate_marginal, expansion_at
from tests.mcmc.problems import KAPPA_GAMMA, N, Problem, unit

pytestmark = pytest.mark.usefixtures("x64")


@jax.jit
def terms(model, params):
    cells = model.cells(params)
    marginal = approximate_marginal(model, expansion_at(model, params, cells))
    log_marginal = marginal.log_likelihood(marginal.sums(cells, len(params.atoms)))
    return model(params), model.begin(params).log_weights, log_marginal


@pytest.mark.parametrize("options", [{}, {"local": "projective", "contaminated": True}], ids=str)
def test_padding_changes_neither_the_posterior_nor_the_ladders_target(options):
    problem, rng = Problem(**options), np.random.default_rng(0)
    model = problem.logdensity(unit(problem.x + rng.normal(size=(N, 3)) / 4), solver=None)
    params = problem.fixed_start()._replace(potentials=rng.normal(size=3) / 10)
    padded = model.padded(N + 13)
    for found, expected in zip(terms(padded, params), terms(model, params), strict=True):
        assert np.isfinite(expected).all()
        np.testing.assert_allclose(found, expected, rtol=1e-9)
    np.testing.assert_array_equal(padded.unpadded().y, model.y)


def test_no_data_are_constants_in_the_samplers_program():
    def program(n, seed):
        data = otsos.simulate(seed, n=n, k=3)
        prior = otsos.Prior(kappa_gamma=KAPPA_GAMMA)
        model = otsos.build_logdensity(data.x, data.y, solver=None, prior=prior).padded(64)
        start = functools.partial(start_chain, sampler=UNTEMPERED)
        chain = jax.eval_shape(start, data.params, np.zeros(2, np.uint32), model)
        run = functools.partial(advance, sampler=UNTEMPERED)
        return jax.jit(run).lower(chain, model, 1, 1, False).as_text()

    assert program(50, 0) == program(61, 1)
