"""Geweke's test: kernel steps, in turn with fresh responses, must preserve the joint law.

Every chain starts at an exact draw of parameters and data. So an exact kernel passes however
slowly it mixes, and any drift is a fault.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import numpy as np
import pytest

import otsos
from otsos import kernels
from otsos._compile import tuned_jit
from otsos._mcmc.sweep import SAMPLERS, Chain, advance
from tests.mcmc.laws import DifferentLawsError, assert_same_law
from tests.mcmc.problems import (
    PLAIN,
    RICH,
    UNKNOWN_K,
    Problem,
    as_draws,
    draw_params,
    draw_responses,
    join,
    mapped,
    statistics,
    take,
    with_responses,
)

pytestmark = pytest.mark.usefixtures("x64")

# At concentration 1/2 the Dirichlet proposal is nearly symmetric, and would hide its Hastings term.
# Very noisy responses let its long steps be accepted.
EVEN = Problem(prior=otsos.Prior(concentration=2, kappa_gamma=(4.0, 4.0)))


class Case(NamedTuple):
    moved: str  # A field that the kernel must change.
    step_size: tuple = ()  # Where the default is too short for this much noise.
    problem: Problem = PLAIN
    num_steps: int = 6


KERNELS = {
    "atom_walk": Case("atoms", (0.3,)),
    "boundary_walk": Case("atoms"),
    "dirichlet_weights": Case("log_weights", (0.3,), EVEN, 12),
    "gauss_newton_maps": Case("maps"),
    "joint_drift": Case("atoms", (0.3,)),
    "lie_maps": Case("maps", (1.5,)),
    "noise_walk": Case("kappa"),
    "reseed": Case("maps"),
}
SOLVING = {"atom_walk", "dirichlet_weights"}  # The solver makes these slow to compile.

log_likelihoods = mapped(
    lambda _, model, params, y: with_responses(model, y).log_likelihood(params)
)


def measure(rng, problem, params, y):
    log_likelihood = log_likelihoods(rng, len(y), problem.logdensity(), params, y)
    return statistics(as_draws(params), problem.x, y) | {"log-likelihood": log_likelihood}


@functools.cache
def joint_reference(problem, count):
    rng = np.random.default_rng(0)
    params = draw_params(rng, count, problem)
    return measure(rng, problem, params, draw_responses(rng, count, problem.logdensity(), params))


def kernel_step(name):
    """One step of a public kernel in every chain. Each call of this traces the kernel anew."""

    def step(key, model, params, y):
        kernel = getattr(kernels, name)(with_responses(model, y), *KERNELS[name].step_size)
        return kernel.step(key, kernels.State(params, 0.0))[0].position

    return mapped(step)


shared_kernel_step = functools.cache(kernel_step)


def sweep_step(sampler):
    """One sweep in every chain, by the compiled program that `fit` runs."""
    log_steps = {name: np.log(t.initial) for name, t in SAMPLERS[sampler].tunings.items()}
    log_steps |= {name: np.log(0.3) for name in ("atoms", "weights") if name in log_steps}
    schedule = np.asarray(1), np.asarray(1), np.asarray(False)

    def step(rng, count, model, params, y):
        def one(i):
            chain = Chain(take(params, i), log_steps, rng.integers(2**32, size=2, dtype="u4"), 0)
            chain, model_i = jax.tree.map(np.asarray, chain), with_responses(model, y[i])
            compiled = tuned_jit(advance, "sampler")
            return compiled(chain, model_i, *schedule, sampler=sampler)[0].params

        return join([one(i) for i in range(count)], np.stack)

    return step


def run_chains(problem, step, moved, num_chains, num_steps):
    rng, model, seen = np.random.default_rng(1), problem.logdensity(), []
    start = params = draw_params(rng, num_chains, problem)
    for _ in range(num_steps):
        y = draw_responses(rng, num_chains, model, params)
        params = step(rng, num_chains, model, params, y)
        seen.append(measure(rng, problem, params, y))
    # A kernel that stood still would preserve any law.
    same = np.isclose(getattr(start, moved), getattr(params, moved)).reshape(num_chains, -1)
    assert same.all(axis=1).mean() < 0.5
    return join(seen, np.column_stack)


def check_joint_law(problem, step, moved="maps", num_chains=1000, num_steps=6):
    sample = run_chains(problem, step, moved, num_chains, num_steps)
    assert_same_law(sample, joint_reference(problem, 4000))


def check_kernel(case, step):
    check_joint_law(case.problem, step, case.moved, num_steps=case.num_steps)


def test_every_public_kernel_is_listed():
    assert set(KERNELS) == set(kernels.__all__) - {"Info", "State"}


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=pytest.mark.slow) if name in SOLVING else name for name in KERNELS],
)
def test_kernel_preserves_the_joint_law(name):
    check_kernel(KERNELS[name], shared_kernel_step(name))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["boundary_walk", "reseed"])
def test_partition_kernel_copes_with_sharp_boundaries_and_empty_cells(name):
    prior = otsos.Prior(concentration=0.25, kappa=50.0)
    problem = dataclasses.replace(PLAIN, omega=0.003, patch=2.0, prior=prior)
    check_joint_law(problem, shared_kernel_step(name), KERNELS[name].moved, num_chains=2000)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sampler", "problem"),
    [
        pytest.param("auto", UNKNOWN_K, id="auto-projective-2-robust-local-infer"),
        pytest.param("auto", Problem(dim=4, infer_k=True), id="auto-rotation-4-vmf-infer"),
        pytest.param(
            "auto",
            Problem(local="projective", noise="elliptical"),
            id="auto-projective-3-elliptical",
        ),
        pytest.param("sinkhorn", RICH, id="sinkhorn-projective-2-robust-local"),
    ],
)
def test_sweep_preserves_the_joint_law(sampler, problem):
    check_joint_law(problem, sweep_step(sampler), num_chains=500, num_steps=4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "term"),
    [
        ("boundary_walk", "otsos._model.logdensity.log_det_jacobian"),
        ("dirichlet_weights", "otsos._mcmc.paper.log_dirichlet"),
    ],
    ids=["jacobian", "hastings"],
)
def test_dropping_a_term_is_detected(name, term, monkeypatch):
    monkeypatch.setattr(term, lambda *_: 0.0)
    with pytest.raises(DifferentLawsError, match="smallest weight"):
        check_kernel(KERNELS[name], kernel_step(name))
