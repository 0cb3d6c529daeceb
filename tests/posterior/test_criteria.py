import dataclasses

import arviz
import numpy as np
import pytest
import xarray
from scipy.special import i0e, logsumexp
from scipy.stats import vonmises, vonmises_fisher

KAPPA = 100.0


@pytest.fixture(scope="module")
def conjugate(make_posterior):
    """Exact draws for one rotation of the circle with known kappa, and their log-likelihoods."""
    base, data = make_posterior(num_draws=1000, n=150, k=1, dim=2, kappa=KAPPA)
    turns = (data.y @ [1, 1j]) / (data.x @ [1, 1j])
    law = vonmises(KAPPA * abs(turns.sum()), np.angle(turns.sum()))
    angles = law.rvs((2, 1000), random_state=0)
    cos, sin = np.cos(angles), np.sin(angles)
    maps = np.stack([cos, -sin, sin, cos], axis=-1).reshape(2, 1000, 1, 2, 2)
    draws = base.draws._replace(maps=maps, kappa=np.full((2, 1000), KAPPA))
    logs = vonmises.logpdf(np.angle(turns), KAPPA, angles[..., None])
    return dataclasses.replace(base, draws=draws), logs, turns


def test_waic_matches_its_definition(conjugate):
    posterior, logs, _ = conjugate
    penalty = logs.var(axis=(0, 1))
    pointwise = logsumexp(logs, axis=(0, 1)) - np.log(2000) - penalty
    waic = posterior.waic()
    np.testing.assert_allclose(waic.pointwise, pointwise, atol=1e-10)
    assert waic.effective_parameters == pytest.approx(penalty.sum())
    assert waic.deviance == pytest.approx(-2 * pointwise.sum())
    assert waic.pareto_k is None


@pytest.mark.filterwarnings("error:Pareto")
def test_loo_matches_arviz(conjugate):
    posterior, logs, _ = conjugate
    groups = {
        "posterior": xarray.Dataset({"kappa": (("chain", "draw"), posterior.draws.kappa)}),
        "log_likelihood": xarray.Dataset({"y": (("chain", "draw", "pair"), logs)}),
    }
    if arviz.__version__.startswith("0."):
        loo = arviz.loo(arviz.InferenceData(**groups), pointwise=True, reff=1.0)
        pointwise, totals = loo.loo_i, [loo.elpd_loo, loo.se, loo.p_loo]
    else:
        loo = arviz.loo(xarray.DataTree.from_dict(groups), pointwise=True, reff=1.0)
        pointwise, totals = loo.elpd_i, [loo.elpd, loo.se, loo.p]
    # ArviZ 0.x has a smoother of its own, whose tail may be one draw longer.
    result = posterior.loo()
    np.testing.assert_allclose(result.pointwise, pointwise, atol=1e-4)
    np.testing.assert_allclose(result.pareto_k, loo.pareto_k, atol=0.1)
    # Its generations also differ on n or n - 1 in the standard error.
    ours = [result.elpd, result.se, result.effective_parameters]
    np.testing.assert_allclose(ours, totals, rtol=1 / len(posterior.x))


def test_loo_matches_exact_leave_one_out(conjugate):
    posterior, logs, turns = conjugate

    def log_i0(resultant):
        return np.log(i0e(KAPPA * abs(resultant))) + KAPPA * abs(resultant)

    exact = log_i0(turns.sum()) - log_i0(turns.sum() - turns) - log_i0(1) - np.log(2 * np.pi)
    errors = (posterior.loo().pointwise - exact) / (logs.std(axis=(0, 1)) / np.sqrt(2000))
    assert np.abs(errors).max() < 4.5


def test_loo_warns_of_a_pair_that_holds_up_the_fit(conjugate):
    posterior = conjugate[0]
    kappa, y = posterior.draws.kappa.copy(), posterior.y.copy()
    kappa *= np.random.default_rng(0).lognormal(sigma=0.05, size=kappa.shape)
    y[140] *= -1
    swayed = dataclasses.replace(posterior, y=y, draws=posterior.draws._replace(kappa=kappa))
    with pytest.warns(UserWarning, match="1 of 150 pairs .*row 140.*cross_validate"):
        assert np.isfinite(swayed.loo().elpd)


def test_loo_of_stuck_chains_is_finite_and_flagged(make_posterior):
    posterior, data = make_posterior(jitter=0.0)
    with pytest.warns(UserWarning, match="200 of 200 pairs"):
        result = posterior.loo()
    assert result.pointwise[0] == pytest.approx(
        vonmises_fisher(data.mean[0], 100).logpdf(data.y[0])
    )


def test_criteria_refuse_draws_that_cannot_support_them(make_posterior):
    posterior = make_posterior(num_draws=10)[0]
    with pytest.raises(ValueError, match="at least 25 draws"):
        posterior.loo()
    settings = dataclasses.replace(posterior.settings, prior_only=True)
    with pytest.raises(ValueError, match="prior_only"):
        dataclasses.replace(posterior, settings=settings).waic()
