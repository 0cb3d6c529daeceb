"""The likelihood with the maps integrated out. It only shapes proposals, but must stay close."""

import jax
import numpy as np
import pytest
from scipy import special, stats
from scipy.spatial.transform import Rotation

import otsos
from otsos._model.local import LOCAL_MAPS
from otsos._model.marginal import (
    Expansion,
    Marginal,
    approximate_maps,
    approximate_marginal,
    expansion_at,
)

pytestmark = pytest.mark.usefixtures("x64")


def unit(rows):
    return rows / np.linalg.norm(rows, axis=-1, keepdims=True)


@pytest.mark.parametrize("n", [5, 64, 101])
def test_transfer_gives_the_sums_of_the_new_cells(n):
    rng, k = np.random.default_rng(n), 4
    marginal = Marginal(
        rng.normal(size=(n, 7)), np.eye(3), np.zeros(6), 0.0, LOCAL_MAPS["rotation"], 3
    )
    add_up, transfer = jax.jit(Marginal.sums, static_argnums=2), jax.jit(Marginal.transfer)
    old = rng.integers(k, size=n, dtype=np.int32)
    sums = add_up(marginal, old, k)
    for moved in [np.zeros(n, bool), np.ones(n, bool), *np.eye(n, dtype=bool), rng.random(n) < 0.3]:
        new = (old + moved * rng.integers(1, k, n)).astype(np.int32) % k
        sums, old = transfer(marginal, sums, old, new), new
        np.testing.assert_allclose(sums, (new == np.c_[:k]) @ marginal.terms, atol=1e-12)
        np.testing.assert_allclose(sums, add_up(marginal, new, k), atol=1e-12)


def test_evidence_for_a_rotation_of_the_circle_is_close_to_the_bessel_function():
    lengths = np.append(0, np.logspace(-2, 6, 40))
    cross = np.outer([0.6, -0.8, 0.8, 0.6], lengths / 2)
    found = jax.jit(LOCAL_MAPS["rotation"].log_evidence, static_argnums=1)(cross, 2)
    error = np.abs(found - lengths - np.log(special.i0e(lengths)))
    # Laplace's method is off by O(1 / length).
    assert np.all(error < 0.5 / np.maximum(lengths, 1))


def log_fisher_normalizer(values):
    """By quadrature of its form as one integral, for the signed singular values."""
    first, second, third = values
    u = np.cos(np.linspace(np.pi, 0, 20_001))
    a, b = (first - second) * (1 - u) / 2, (first + second) * (1 + u) / 2
    scaled = special.i0e(a) * special.i0e(b) * np.exp(a + b + third * u - sum(values))
    return sum(values) + np.log(np.trapezoid(scaled, u) / 2)


def test_evidence_for_a_rotation_of_the_sphere_is_close_to_quadrature():
    shapes = np.array([[1, 1, 1], [1, 0.5, 0.2], [1, 0.5, 0], [1, 0.5, -0.1], [1, 0, 0]])
    values = np.concatenate([scale * shapes for scale in (0, 0.3, 3, 30, 300)])
    left, right = Rotation.random(2, random_state=0).as_matrix()
    cross = (left * values[:, None] @ right).reshape(-1, 9).T
    found = jax.jit(LOCAL_MAPS["rotation"].log_evidence, static_argnums=1)(cross, 3)
    error = np.abs(found - np.array([log_fisher_normalizer(row) for row in values]))
    assert error.max() < 0.5
    assert error[-len(shapes) :].max() < 0.02


@pytest.mark.parametrize(
    ("name", "dim"),
    [
        ("projective", 3),
        ("mobius", 3),
        pytest.param("rotation", 3, marks=pytest.mark.slow),
        pytest.param("rotation", 4, marks=pytest.mark.slow),
    ],
)
def test_the_marginal_likelihood_of_a_split_is_close_to_importance_sampling(name, dim):
    local, rng, n, kappa = LOCAL_MAPS[name], np.random.default_rng(0), 120, 300.0
    size, x = local.num_coordinates(dim), unit(rng.normal(size=(n, dim)))
    identity = np.eye(local.shape(dim)[0])
    maps = np.asarray(jax.jit(local.from_chart)(identity, 0.03 * rng.normal(size=(2, size))))
    labels = (x[:, 0] > 0).astype(np.int32)
    y = unit(np.asarray(local.apply(maps[labels], x)) + rng.normal(size=x.shape) / np.sqrt(kappa))
    model = otsos.build_logdensity(x, y, local=name)
    reference = otsos.Params(
        atoms=np.outer([-1.0, 1.0], np.eye(dim)[0]),
        log_weights=np.log([0.5, 0.5]),
        potentials=np.zeros(2),
        maps=maps,
        kappa=np.asarray(kappa),
        noise_shape=np.zeros(0),
        noise_offsets=np.zeros((2, 0)),
        active=np.ones(2, bool),
    )

    @jax.jit
    def approximate(model, reference, cells):
        marginal = approximate_marginal(
            model, expansion_at(model, reference, model.cells(reference))
        )
        laws = approximate_maps(model, marginal, reference, cells)
        return marginal.log_likelihood(marginal.sums(cells, 2)), laws

    @jax.jit
    def log_joint(center, coordinates, members):
        means = local.apply(local.from_chart(center, coordinates)[:, None], x)
        misfit = ((means - y) ** 2).sum(axis=-1) @ members
        return local.log_chart_prior(center, coordinates) - kappa / 2 * misfit

    errors = {}
    splits = {"none": 0 * labels, "true": labels, "across": x[:, 1] > 0, "cap": x[:, 0] > 0.3}
    for split, cells in splits.items():
        errors[split], laws = jax.device_get(approximate(model, reference, cells.astype(np.int32)))
        for j in np.unique(cells).astype(int):
            proposal = stats.multivariate_t(laws.mean[j], np.linalg.inv(laws.precision[j]), df=8)
            draws = proposal.rvs(4000, random_state=rng)
            log_weights = log_joint(laws.center[j], draws, 1.0 * (cells == j))
            log_weights = np.asarray(log_weights) - proposal.logpdf(draws)
            # The law of the map is good enough to propose from, and the estimate is within 0.03.
            assert 1 / np.sum(special.softmax(log_weights) ** 2) > len(draws) / 4
            errors[split] = errors[split] - special.logsumexp(log_weights, b=1 / len(draws))
    # A cell costs about 4 nats for each coordinate. A normal law stands in for the prior, which
    # may change that by a constant, but must not change how two splits compare.
    assert abs(errors["true"] - errors["none"]) < size
    assert np.ptp([errors[split] for split in ("true", "across", "cap")]) < 1


def test_the_marginal_likelihood_knows_of_maps_that_stretch_much():
    """Three close covariates with scattered responses, beside plain Monte Carlo over the prior."""
    rng, kappa = np.random.default_rng(0), 40.0
    x = unit(np.array([[1, 0.1, 0], [1, -0.05, 0.09], [1, -0.05, -0.09]]))
    y = unit(np.array([[1, 0.5, 0], [1, -0.25, 0.45], [1, -0.25, -0.45]]))
    model, cells = otsos.build_logdensity(x, y, local="projective"), np.zeros(3, np.int32)
    # The expansion is around the identity, as it is when a large cell holds most of the pairs.
    marginal = approximate_marginal(model, Expansion(np.eye(3), x, np.full(3, kappa)))
    found = marginal.log_likelihood(marginal.sums(cells, 1)) - kappa / 2 * np.sum((y - x) ** 2)

    maps = rng.normal(size=(2_000_000, 3, 3))
    maps *= np.sign(np.linalg.det(maps))[:, None, None]
    logs = -kappa / 2 * np.sum((unit(x @ maps.mT) - y) ** 2, axis=(1, 2))
    assert 1 / np.sum(special.softmax(logs) ** 2) > 20
    assert found == pytest.approx(special.logsumexp(logs, b=1 / len(logs)), abs=1.5)
