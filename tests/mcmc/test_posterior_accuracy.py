"""With data, `fit` must give the posterior: by calibration, by agreement and by quadrature."""

import dataclasses

import numpy as np
import pytest
from scipy import special, stats

import otsos
from tests.mcmc.laws import assert_plausible, assert_same_law
from tests.mcmc.problems import (
    BLOCK,
    KAPPA_GAMMA,
    PLAIN,
    N,
    Problem,
    as_draws,
    draw_params,
    draw_responses,
    statistics,
    take,
)

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("x64")]

# The paper's moves seldom cross between modes, so their problem has noisier responses.
NOISY = dataclasses.replace(PLAIN, prior=otsos.Prior(kappa_gamma=(4.0, 2.0)))
NUM_DRAWS = 9
RANKED = [
    "log-likelihood",
    "occupied cells",
    "smallest weight",
    "closest atoms",
    "heaviest kappa",
    "heaviest map's trace",
    "first point's atom",
    "first point's mean",
]


def simulate(problem, seed):
    """Parameters and responses from the very model that is fitted."""
    rng = np.random.default_rng(seed)
    params = draw_params(rng, BLOCK, problem)
    return as_draws(params), draw_responses(rng, BLOCK, problem.logdensity(), params)


def measure(draws, x, y):
    found = statistics(draws, x, y)
    # The von Mises-Fisher density on the 2-sphere.
    log_peak = np.log(draws.kappa / (2 * np.pi * -np.expm1(-2 * draws.kappa)))
    return found | {"log-likelihood": N * (log_peak - found["misfit"])}


def calibration_ranks(sampler, problem, thin, count):
    """The rank of each data set's truth among its draws, with ties broken at random."""
    (truths, responses), rng, ranks = simulate(problem, 0), np.random.default_rng(0), []
    schedule = {"num_warmup": 5 * thin, "num_draws": NUM_DRAWS, "thin": thin}
    for i, y in enumerate(responses[:count]):
        start = problem.fixed_start()
        posterior = problem.fit(y, sampler=sampler, init=start, num_chains=1, key=i, **schedule)
        drawn, true = (measure(d, problem.x, y) for d in (posterior.draws, take(truths, [i])))
        below, ties = (
            np.array([compare(drawn[name], true[name]).sum() for name in RANKED])
            for compare in (np.less, np.equal)
        )
        ranks.append(below + rng.integers(ties + 1))
    return np.array(ranks)


def uniformity(ranks):
    p_values, uniform = {}, stats.randint(0, NUM_DRAWS + 1)
    for name, values in zip(RANKED, ranks.T, strict=True):
        p_values[f"histogram of {name}"] = stats.chisquare(np.bincount(values // 2, None, 5)).pvalue
        shift = (values.mean() - uniform.mean()) / uniform.std() * np.sqrt(len(values))
        p_values[f"mean rank of {name}"] = 2 * stats.norm.sf(abs(shift))
    return p_values


@pytest.mark.parametrize(
    ("sampler", "problem", "thin", "count"),
    [("auto", PLAIN, 12, 100), ("sinkhorn", NOISY, 20, 60)],
    ids=["auto", "sinkhorn"],
)
def test_calibration_ranks_are_uniform(sampler, problem, thin, count):
    assert_plausible(uniformity(calibration_ranks(sampler, problem, thin, count)))


def test_both_samplers_give_the_same_posterior():
    y = simulate(NOISY, 1)[1][0]
    schedule = {"num_chains": 20, "num_warmup": 100, "num_draws": 32, "init": NOISY.fixed_start()}
    fast = NOISY.fit(y, sampler="auto", thin=3, key=0, **schedule)
    paper = NOISY.fit(y, sampler="sinkhorn", thin=8, key=1, **schedule)
    assert_same_law(measure(fast.draws, NOISY.x, y), measure(paper.draws, NOISY.x, y))


@pytest.mark.parametrize("sampler", ["auto", "sinkhorn"])
def test_one_rotation_of_the_circle_matches_quadrature(sampler):
    problem, rng = Problem(dim=2, k=1), np.random.default_rng(0)
    turns = rng.vonmises(1.0, 2.0, N)
    ends = np.arctan2(*problem.x.T[::-1]) + turns
    y = np.column_stack([np.cos(ends), np.sin(ends)])

    angle, kappa = np.meshgrid(np.linspace(-np.pi, np.pi, 2001)[1:], np.linspace(0, 15, 1501)[1:])
    resultant = np.sum(np.cos(turns[:, None] - angle[0]), axis=0)
    log_density = kappa * resultant - N * np.log(special.i0(kappa[:, :1]))
    log_density += stats.gamma.logpdf(kappa[:, :1], KAPPA_GAMMA[0], scale=1 / KAPPA_GAMMA[1])
    nodes = rng.choice(angle.size, 100_000, p=special.softmax(log_density).ravel())
    exact = {"angle": angle.flat[nodes], "kappa": kappa.flat[nodes]}

    draws = problem.fit(
        y, sampler=sampler, num_chains=24, num_warmup=100, num_draws=200, thin=2
    ).draws
    sampled = {"angle": np.arctan2(draws.maps[..., 0, 1, 0], draws.maps[..., 0, 0, 0])}
    sampled["kappa"] = draws.kappa
    for sample in (sampled, exact):
        sample["dependence"] = sample["kappa"] * (sample["angle"] - stats.circmean(turns)) ** 2
    assert_same_law(sampled, exact)
