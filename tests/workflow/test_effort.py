import dataclasses

import jax
import numpy as np
import pytest
from scipy.signal import lfilter

import otsos
from otsos._workflow import effort


def autoregressive(correlation):
    noise = np.random.default_rng(0).normal(size=(4, 2000, 30))
    return lfilter([1], [1, -correlation], noise, axis=1)[:, -effort.ROUND_DRAWS :]


def test_slower_chains_get_more_thinning_and_more_warm_up():
    quick, slow, stuck = (effort.choose_thin(autoregressive(c), 1, 40) for c in (0, 0.6, 0.99))
    assert quick == (1, True)
    # The autocorrelation time is 4, so 300 draws need a thinning of 2 to be worth 125.
    assert slow == (2, True)
    assert stuck[0] > 5
    assert not stuck[1]


def test_the_budget_ends_warm_up_and_bounds_the_thinning():
    assert effort.choose_thin(autoregressive(0.999), 4, 6) == (6, True)


def test_larger_problems_get_fewer_sweeps(make_posterior):
    settings = make_posterior()[0].settings
    limits = [effort.largest_thin(n, settings) for n in (100, 10_000, 1_000_000)]
    assert limits[0] > limits[1] > limits[2] == 1
    assert effort.largest_thin(10_000, dataclasses.replace(settings, k=10)) < limits[1]


def with_thin(posterior, thin):
    settings = dataclasses.replace(posterior.settings, thin=thin)
    return dataclasses.replace(posterior, settings=settings)


def test_draws_that_agree_but_say_too_little_go_on_to_twice_the_budget(make_posterior):
    few, _ = make_posterior(num_chains=4, num_draws=75)
    assert few.diagnostics().converged
    revisions = [effort.revise(with_thin(few, thin)) for thin in (1, 56, 57)]
    assert revisions == [(2, False), (112, False), None]


def test_draws_that_disagree_start_again_within_the_budget(make_posterior):
    good, _ = make_posterior(num_draws=300)
    apart = good.stats.log_likelihood + np.array([[0], [50]])
    bad = dataclasses.replace(good, stats=dataclasses.replace(good.stats, log_likelihood=apart))
    assert effort.revise(good) is None
    revisions = [effort.revise(with_thin(bad, thin)) for thin in (1, 8, 29)]
    assert revisions == [(4, True), (56, True), None]


@pytest.fixture
def fit_revised_once(small_data, monkeypatch):
    """Fit with a trial of 20 draws, after which the thinning goes from 1 to 2."""
    monkeypatch.setattr(effort, "DEFAULT_DRAWS", 20)
    monkeypatch.setattr(effort, "choose_thin", lambda *_: (1, True))

    def fit(restart, **options):
        revision = effort.Revision(2, restart)
        monkeypatch.setattr(effort, "revise", lambda p: revision if p.settings.thin == 1 else None)
        return otsos.fit(small_data.x, small_data.y, k=3, num_chains=2, progress=False, **options)

    return fit


@pytest.mark.filterwarnings("ignore::otsos.ConvergenceWarning")
def test_discarded_draws_count_as_warm_up_and_extend_never_revises(fit_revised_once):
    revised = fit_revised_once(True, num_draws=25)
    extended = otsos.extend(fit_revised_once(True, num_draws=10), 60, progress=False)
    assert (revised.settings.thin, extended.settings.thin) == (2, 1)
    assert revised.settings.num_warmup == extended.settings.num_warmup + 20
    np.testing.assert_array_equal(revised.draws.maps, extended.draws.maps[:, 21::2])


@pytest.mark.filterwarnings("ignore::otsos.ConvergenceWarning")
def test_going_on_equals_a_fit_with_twice_the_thinning(fit_revised_once):
    revised = fit_revised_once(False, num_draws=25)
    direct = fit_revised_once(False, num_draws=25, thin=2)
    assert (revised.settings.thin, revised.settings.num_warmup) == (2, direct.settings.num_warmup)
    jax.tree.map(np.testing.assert_array_equal, revised.draws, direct.draws)
    jax.tree.map(np.testing.assert_allclose, vars(revised.stats), vars(direct.stats))
