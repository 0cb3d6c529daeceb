import dataclasses
import json

import numpy as np
import pytest
from scipy.signal import lfilter
from scipy.spatial.transform import Rotation

import otsos
from otsos._posterior.mixing import ess_bulk, ess_tail, rhat
from otsos._posterior.records import Draws

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.fixture(scope="module")
def posterior(make_posterior):
    return make_posterior(num_chains=4, num_draws=200)[0]


def change(posterior, part, **fields):
    old = getattr(posterior, part)
    new = old._replace(**fields) if part == "draws" else dataclasses.replace(old, **fields)
    return dataclasses.replace(posterior, **{part: new})


def test_ess_matches_an_autoregression():
    noise, correlation = np.random.default_rng(0).normal(size=(4, 2000, 20)), 0.6
    series = lfilter([1], [1, -correlation], noise, axis=1)
    sizes, exact = ess_bulk(series), 8000 * (1 - correlation) / (1 + correlation)
    assert abs(sizes.mean() - exact) < 4 * sizes.std() / np.sqrt(20)
    assert rhat(series).max() < 1.01


def test_rhat_sees_location_scale_and_drift():
    series = np.random.default_rng(0).normal(size=(4, 500))
    last = (np.arange(4) == 3)[:, None]
    assert rhat(series + 2 * last) > 1.1
    assert rhat(series * (1 + 4 * last)) > 1.1
    assert rhat(series[:1]) < 1.02
    assert rhat(series[:1] + np.linspace(0, 4, 500)) > 1.1


def test_awkward_series_give_no_warnings(caplog):
    series = np.zeros((2, 20, 3))
    series[1, :, 1], series[0, 0, 2] = 1, np.nan
    constant, stuck, broken = rhat(series)
    assert (constant, stuck > 100, np.isnan(broken)) == (1, True, True)
    assert ess_bulk(series)[0] == ess_tail(series)[0] == 40
    assert np.isnan(rhat(series[:, :3])).all()
    assert not caplog.records


def test_independent_draws_converge(posterior):
    diagnostics = posterior.diagnostics()
    assert diagnostics.converged
    assert diagnostics.message == "The 4 chains agree."
    assert list(diagnostics.rhat) == ["log_likelihood", "kappa", "predictions"]
    assert diagnostics.prediction_rhat.shape == (len(diagnostics.rows), 3)
    assert diagnostics.acceptance == {"maps": 0.5}
    assert "maps 50.0%" in str(diagnostics)


def test_relabelled_chains_give_the_same_diagnostics(make_posterior):
    original, _ = make_posterior(noise="robust", local_noise=True)
    draws = Draws(*(np.stack([a[0], np.roll(a[1], 1, axis=1)]) for a in original.draws))
    diagnostics = dataclasses.replace(original, draws=draws).diagnostics()
    assert diagnostics.converged
    assert "degrees_of_freedom" in diagnostics.rhat
    assert diagnostics.rhat == pytest.approx(original.diagnostics().rhat, abs=1e-3)


def test_chains_in_different_modes_are_named_with_remedies(posterior):
    maps = posterior.draws.maps.copy()
    maps[2] = Rotation.from_rotvec([0.5, 0, 0]).as_matrix() @ maps[2]
    diagnostics = change(posterior, "draws", maps=maps).diagnostics()
    assert not diagnostics.converged
    for words in ("different modes", "chain 2 at", "chains 0, 1, 3 at", "num_warmup", "smaller k"):
        assert words in diagnostics.message


def test_a_lower_log_likelihood_alone_is_caught(posterior):
    lowered = posterior.stats.log_likelihood - np.array([0, 30, 0, 30])[:, None]
    diagnostics = change(posterior, "stats", log_likelihood=lowered).diagnostics()
    assert not diagnostics.converged
    assert "chains 1, 3 at -30" in diagnostics.message


def test_a_dispute_over_a_small_region_is_caught(posterior):
    cells = posterior.cells(posterior.x)
    sure = posterior.cell_certainty(posterior.x) == 1
    common, rare = (posterior.x[sure & (cells == label)] for label in (0, 1))
    x = np.vstack([np.resize(common, (394, 3)), rare[:6]])
    maps = posterior.draws.maps.copy()
    maps[1, :, posterior._representative.order[1]] = np.eye(3)
    diagnostics = dataclasses.replace(change(posterior, "draws", maps=maps), x=x, y=x).diagnostics()
    assert diagnostics.rhat["predictions"] < 1.05
    assert not diagnostics.converged
    assert diagnostics.disputed_rows.tolist() == list(range(394, 400))
    assert "chain 1 at" in diagnostics.message


def test_slow_mixing_suggests_more_draws(posterior):
    sticky = Draws(*(np.repeat(a[:, :4], 50, axis=1) for a in posterior.draws))
    diagnostics = dataclasses.replace(posterior, draws=sticky).diagnostics()
    assert not diagnostics.converged
    assert "otsos.extend" in diagnostics.message
    assert "effective sample size" in diagnostics.message


@pytest.mark.parametrize("num_draws", [0, 1, 7])
def test_too_few_draws_are_not_judged(make_posterior, num_draws):
    diagnostics = make_posterior(num_draws=num_draws)[0].diagnostics()
    assert not diagnostics.converged
    assert "cannot be judged" in str(diagnostics)
    assert json.loads(json.dumps(diagnostics.to_dict(), allow_nan=False))["rhat"]["kappa"] is None


def test_one_chain_gets_a_caveat(make_posterior):
    diagnostics = make_posterior(num_chains=1, num_draws=400)[0].diagnostics()
    assert diagnostics.converged
    assert "cannot reveal other modes" in diagnostics.message


def test_known_kappa_inferred_k_and_failed_solves(posterior):
    posterior = change(posterior, "settings", prior=otsos.Prior(kappa=100), infer_k=True)
    diagnostics = change(posterior, "stats", failed_solves=np.eye(4, 200)).diagnostics()
    assert list(diagnostics.rhat) == ["log_likelihood", "k", "predictions"]
    assert (diagnostics.converged, diagnostics.failed_solves) == (True, 4)
    assert "4 transport solves failed" in diagnostics.message
