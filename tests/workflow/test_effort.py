import dataclasses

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


def test_draws_that_agree_but_say_too_little_get_twice_the_thinning(make_posterior):
    few, _ = make_posterior(num_chains=4, num_draws=75)
    assert few.diagnostics().converged
    assert effort.revise_thin(few) == 2


def test_draws_that_disagree_are_revised_within_the_budget(make_posterior):
    good, _ = make_posterior(num_draws=300)
    apart = good.stats.log_likelihood + np.array([[0], [50]])
    bad = dataclasses.replace(good, stats=dataclasses.replace(good.stats, log_likelihood=apart))
    spent = dataclasses.replace(bad, settings=dataclasses.replace(bad.settings, thin=56))
    assert [effort.revise_thin(posterior) for posterior in (good, bad, spent)] == [None, 4, None]


@pytest.mark.filterwarnings("ignore::otsos.ConvergenceWarning")
def test_revised_draws_count_as_warm_up_and_extend_never_revises(small_data, monkeypatch):
    monkeypatch.setattr(effort, "DEFAULT_DRAWS", 20)
    monkeypatch.setattr(effort, "choose_thin", lambda *_: (1, True))
    monkeypatch.setattr(effort, "revise_thin", lambda p: 2 if p.settings.thin == 1 else None)
    options = {"k": 3, "num_chains": 2, "progress": False}
    revised = otsos.fit(small_data.x, small_data.y, num_draws=25, **options)
    short = otsos.fit(small_data.x, small_data.y, num_draws=10, **options)
    extended = otsos.extend(short, 60, progress=False)
    assert (revised.settings.thin, extended.settings.thin) == (2, 1)
    assert revised.settings.num_warmup == extended.settings.num_warmup + 20
    np.testing.assert_array_equal(revised.draws.maps, extended.draws.maps[:, 21::2])
