"""What `autofit` chooses, how it scores, and what it refuses."""

import dataclasses

import numpy as np
import pytest

import otsos
from otsos._backend.devices import working_on
from otsos._backend.progress import Progress
from otsos._selection import choice, folds
from otsos._selection.fit import request_for
from otsos._selection.folds import Candidate
from tests.smooth.test_smooth_fits import swirl

ONE_MAP = Candidate("hard", False, "rotation", 1, "vmf", False)
HARD, MIXTURE = ONE_MAP._replace(k=3), ONE_MAP._replace(partition="mixture", k=2)
FIELD = ONE_MAP._replace(smooth=True)
NARROW = {"local": "rotation", "noise": "vmf", "max_k": 4, "progress": False}


@pytest.fixture
def unsampled(monkeypatch):
    """`autofit` returns the request that it would have run."""
    monkeypatch.setattr("otsos._selection.autofit.run_request", lambda request: request)


@pytest.fixture
def scripted(monkeypatch, unsampled):
    """Give every held-out pair the score of some function of the candidate."""

    def script(score):
        monkeypatch.setattr(
            folds.Fold, "score", lambda fold, one, *_: np.full(len(fold), score(one))
        )

    return script


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"k": 3}, "takes no k"),
        ({"local": []}, "local is empty"),
        ({"noise": ["t"]}, "one of"),
        ({"smooth": True, "outliers": True}, "cannot go with outliers"),
        ({"smooth": True, "partition": "blend"}, "cannot go with partition"),
    ],
)
def test_autofit_refuses_bad_arguments(small_data, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        otsos.autofit(small_data.x, small_data.y, **options)


@pytest.mark.parametrize(
    ("shortfalls", "chosen"),
    [
        ({ONE_MAP: 0.9, HARD: 0.5, FIELD: 0.1}, ONE_MAP),
        ({ONE_MAP: 1.1, HARD: 0.9, FIELD: 0.1}, HARD),
        ({ONE_MAP: 9, HARD: 1.1, FIELD: 0.9}, FIELD),
        ({ONE_MAP: 9, HARD: 9, FIELD: 1.1}, MIXTURE),
    ],
)
def test_the_simplest_within_a_standard_error_is_chosen(small_data, shortfalls, chosen):
    contest = choice.Contest(request_for(small_data.x, small_data.y, 1), None, Progress(False))
    scatter = np.resize([1.0, -1.0], 200)
    contest.scores = {one: scatter - errors / 200**0.5 for one, errors in shortfalls.items()}
    contest.scores[MIXTURE] = 0 * scatter
    assert contest.simplest(list(contest.scores)) == chosen


@pytest.mark.parametrize("max_k", [2, 7, 20, 23])
def test_max_k_itself_is_tried(scripted, max_k):
    scripted(lambda one: one.k)
    x, y, *_ = swirl(0, 600)
    request = otsos.autofit(x, y, partition="mixture", **NARROW | {"max_k": max_k})
    assert request.settings.k == max_k


def test_a_prior_on_k_weighs_the_choice(scripted, small_data):
    scripted(lambda one: 0.0)
    prior = otsos.Prior(k_probabilities=[1, 1, 1000, 1])
    request = otsos.autofit(small_data.x, small_data.y, partition="mixture", prior=prior, **NARROW)
    assert request.settings.k == 3


@pytest.mark.parametrize("winner", [ONE_MAP, HARD, MIXTURE, FIELD, FIELD._replace(k=4)])
def test_the_printed_call_makes_the_same_request(scripted, small_data, monkeypatch, winner):
    scripted(lambda one: (one == winner) + 0.1 * (one == MIXTURE._replace(k=3)))
    given = {"effort": "thorough", "num_chains": 3, "num_warmup": 7, "num_draws": 9}
    given |= {"key": 2**40 + 1, "sigma": 0.01, "prior": otsos.Prior(kappa_gamma=(2, 0.1))}
    x, y = small_data.x, small_data.y
    first = otsos.autofit(x, y, **NARROW, local_noise=False, **given)
    assert (first.settings.partition, first.settings.field) == winner[:2]
    monkeypatch.setattr("otsos._selection.fit.run_request", lambda request: request)
    again = eval(first.screening["call"], {"otsos": otsos, "x": x, "y": y, "sigma": 0.01})
    for name in ("settings", "lengths", "num_chains", "num_draws", "capacity"):
        assert getattr(again, name) == getattr(first, name)
    np.testing.assert_array_equal(again.sigma, first.sigma)


def test_copies_of_a_row_are_scored_once_and_never_fitted(small_data):
    x, y = (np.tile(values[:40], (3, 1)) for values in (small_data.x, small_data.y))
    parts = folds.split(request_for(x, y, 1))
    assert sorted(np.concatenate([fold._test % 40 for fold in parts])) == list(range(40))
    assert not any(set(fold._test % 40) & set(fold._train % 40) for fold in parts)


@pytest.mark.slow
@pytest.mark.parametrize("candidate", [HARD, MIXTURE, FIELD])
def test_a_held_out_response_changes_no_other_score(candidate):
    request = request_for(*swirl(0, 190, 0.1)[:2], 1)
    fold, y = folds.split(request)[0], request.y.copy()
    y[fold._test[-1]] *= -1
    changed = folds.split(dataclasses.replace(request, y=y))[0]
    with working_on(request.placement):
        before, after = (one.score(candidate, 4, None) for one in (fold, changed))
    np.testing.assert_array_equal(before[:-1], after[:-1])
    assert after[-1] < before[-1] - 10


@pytest.mark.slow
@pytest.mark.parametrize(("partition", "k"), [("hard", 3), ("mixture", 2), ("hard", 1)])
def test_autofit_finds_the_partition(unsampled, partition, k):
    data = otsos.simulate(2, n=190, k=k, partition=partition)
    settings = otsos.autofit(data.x, data.y, **NARROW).settings
    assert (settings.partition, settings.field, settings.k > 1) == (partition, False, k > 1)
    assert (settings.prior.maps == "centred") == (k == 3)


@pytest.mark.slow
@pytest.mark.parametrize("jump", [0.0, 0.1])
def test_a_swirl_gets_a_field_and_cells_only_for_a_break(unsampled, jump):
    settings = otsos.autofit(*swirl(0, 190, jump)[:2], **NARROW).settings
    assert (settings.field, settings.infer_k) == (True, jump > 0)


def test_equal_responses_share_a_fold(small_data):
    y = small_data.y.copy()
    y[100:140] = y[:40]
    for fold in folds.split(request_for(small_data.x, y, 1)):
        assert np.array_equal(np.isin(range(40), fold._test), np.isin(range(100, 140), fold._test))


@pytest.mark.parametrize(("outliers", "k"), [(False, 2), (True, 1)])
def test_with_outliers_a_cell_must_pay_its_price(scripted, small_data, outliers, k):
    scripted(lambda one: 0.05 * (one.k > 1))  # 10 nats, where BIC asks 16 for a second cell.
    options = NARROW | {"partition": "mixture", "local_noise": False, "outliers": outliers}
    assert otsos.autofit(small_data.x, small_data.y, **options).settings.k == k


@pytest.mark.parametrize(("errors", "pairs"), [(3.8, 200), (4.2, 40)])
def test_only_a_hopeless_model_is_spared_the_other_folds(scripted, small_data, errors, pairs):
    scripted(lambda one: (one != ONE_MAP) * (np.resize([1.0, -1.0], 40) - errors / 39**0.5))
    rows = otsos.autofit(small_data.x, small_data.y, **NARROW).screening["candidates"]
    assert {row["pairs"] for row in rows if row["smooth"]} == {pairs}


@pytest.mark.parametrize(
    ("scatter", "field", "mixture", "tried"),
    [(1.0, 0, 3, False), (1.0, 3, 3, True), (1.0, -4, -2, True), (0.01, 0, 9, True)],
    ids=["far behind", "the field is near", "much noise", "small motions"],
)
def test_cells_under_a_field_are_spared_only_if_first_order_is_too_coarse(
    scripted, scatter, field, mixture, tried
):
    x, seen = swirl(0, 200)[0], set()
    y = x + scatter * np.random.default_rng(0).normal(size=x.shape)
    scripted(lambda one: seen.add(one) or (field if one.smooth else mixture if one.k > 1 else -9))
    otsos.autofit(x, y / np.linalg.norm(y, axis=1, keepdims=True), **NARROW)
    assert any(one.smooth and one.k > 1 for one in seen) == tried


def test_an_even_prior_on_k_changes_no_choice_and_max_k_still_binds(scripted, small_data):
    scripted(lambda one: 0.015 * one.smooth)  # 3 nats, which is a tie.
    prior = otsos.Prior(k_probabilities=[1] * 9)
    request = otsos.autofit(small_data.x, small_data.y, prior=prior, **NARROW)
    assert not request.settings.field
    assert max(row["k"] for row in request.screening["candidates"]) == NARROW["max_k"]


@pytest.mark.parametrize(("dim", "ks"), [(5, {1, 4}), (6, {1}), (17, set())])
def test_a_field_is_tried_only_where_it_is_affordable(scripted, dim, ks):
    scripted(lambda one: 0.0)
    x = np.linalg.qr(np.random.default_rng(0).normal(size=(2, 20, dim, dim)))[0][..., 0]
    rows = otsos.autofit(*x, **NARROW).screening["candidates"]
    assert {row["k"] for row in rows if row["smooth"]} == ks
