"""The joint-distribution test hardly sees a wrong proposal density in this move. These tests do."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from otsos import kernels
from otsos._mcmc.moves import glide
from otsos._transport.cost import cost_matrix
from tests.mcmc.laws import DifferentLawsError, assert_same_law
from tests.mcmc.problems import PLAIN, draw_params, mapped

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("x64")]


def check_prior_is_kept(num_chains=2000):
    """Without its ratio, a chain would linger where its steps are short: where det P is large."""

    def log_det(model, params):
        costs = cost_matrix(model.x, params.atoms)
        stiffness = glide._boundaries(model.x, params, costs, 0.06)[1]
        return jnp.linalg.slogdet(10 * stiffness + jnp.eye(len(stiffness)))[1]

    def run(key, model, params):
        kernel = kernels.joint_glide(model, 1.0)
        end, _ = jax.lax.scan(
            lambda state, key: kernel.step(key, state),
            kernel.init(params),
            jax.random.split(key, 20),
        )
        return log_det(model, params), log_det(model, end.position)

    rng, model = np.random.default_rng(0), PLAIN.logdensity(solver=None, prior_only=True)
    before, after = mapped(run)(rng, num_chains, model, draw_params(rng, num_chains, PLAIN))
    assert np.mean(before != after) > 0.9
    assert_same_law({"log det P": after}, {"log det P": before}, paired=True)


def test_the_prior_is_kept():
    check_prior_is_kept()


def test_dropping_the_proposal_s_density_is_detected(monkeypatch):
    monkeypatch.setattr(glide, "_log_proposal", lambda *_: 0.0)
    with pytest.raises(DifferentLawsError, match="log det P"):
        check_prior_is_kept()
