"""Local maps and their charts, on which the sampler's acceptance ratios rest."""

import functools

import jax
import numpy as np
import pytest
from scipy import linalg, stats
from scipy.spatial.transform import Rotation

from otsos._model.local import LOCAL_MAPS

pytestmark = pytest.mark.usefixtures("x64")

DIMS = [pytest.param(2, marks=pytest.mark.slow), 3, pytest.param(4, marks=pytest.mark.slow)]
every_dim = pytest.mark.parametrize("dim", DIMS)
every_map = pytest.mark.parametrize("name", LOCAL_MAPS)
NUM_DRAWS = 40_000


@functools.cache
def method(name, attribute):
    static = {"log_chart_prior": 1, "sample_prior": 1}.get(attribute)
    return jax.jit(getattr(LOCAL_MAPS[name], attribute), static_argnums=static)


def call(name, attribute, *args):
    return jax.device_get(method(name, attribute)(*args))


def unit(rows):
    return rows / np.linalg.norm(rows, axis=-1, keepdims=True)


def members(name, dim, rng, count=NUM_DRAWS):
    """Draws from the proper prior, made without the package."""
    if name == "rotation":
        return stats.special_ortho_group.rvs(dim, count, random_state=rng)
    matrices = rng.normal(size=(4 * count + 20, dim, dim))
    matrices = matrices[np.linalg.det(matrices) > 0][:count]
    return matrices / np.linalg.det(matrices)[:, None, None] ** (1 / dim)


def centers(name, dim, rng):
    """For projective maps these include a tiny, a mirrored and a singular centre."""
    first, second = members(name, dim, rng, 2)
    if name == "rotation":
        return [np.eye(dim), first]
    mirror, flatten = np.diag([-1.0] + [1.0] * (dim - 1)), np.diag([0.0] + [1.0] * (dim - 1))
    return [np.eye(dim), -1e-3 * first, mirror @ second, flatten @ second]


def assert_in_group(name, matrices, tolerance=1e-9):
    np.testing.assert_allclose(np.linalg.det(matrices), 1, atol=tolerance)
    if name == "rotation":
        assert np.abs(matrices @ matrices.mT - np.eye(matrices.shape[-1])).max() < tolerance


def assert_equal_means(first, second):
    error = np.sqrt(first.var(axis=0) / len(first) + second.var(axis=0) / len(second))
    assert np.all(np.abs(first.mean(axis=0) - second.mean(axis=0)) < 4.5 * error + 1e-12)


def features(matrices):
    """Bounded functions of a matrix: 1, its direction's entries, their squares and determinant."""
    entries = unit(matrices.reshape(len(matrices), -1))
    volume = np.linalg.det(entries.reshape(matrices.shape))
    return np.column_stack([np.ones(len(matrices)), entries, entries**2, volume])


@every_map
@every_dim
def test_prior_draws_are_in_the_group_and_have_the_right_law(name, dim):
    draws = call(name, "sample_prior", jax.random.key(0), (NUM_DRAWS, dim, dim))
    assert_in_group(name, draws, 1e-8)
    assert_equal_means(features(draws), features(members(name, dim, np.random.default_rng(0))))


@every_map
@every_dim
def test_log_prior_is_the_density_of_draws_with_respect_to_haar_measure(name, dim):
    rng = np.random.default_rng(1)
    first, second = members(name, dim, rng), members(name, dim, rng)
    shift = members("rotation", dim, rng, 2)[0]
    if name == "projective":
        shift = shift @ np.diag(np.exp(np.linspace(-0.3, 0.3, dim)))
    unshifted = call(name, "log_prior", np.linalg.inv(shift) @ second)
    ratio = np.exp(unshifted - call(name, "log_prior", second))
    assert_equal_means(features(shift @ first), ratio[:, None] * features(second))


@every_map
@every_dim
def test_chart_round_trip(name, dim):
    rng = np.random.default_rng(2)
    matrices = members(name, dim, rng)
    for center in centers(name, dim, rng):
        coordinates = call(name, "to_chart", center, matrices)
        assert coordinates.shape[1] == LOCAL_MAPS[name].num_coordinates(dim)
        reached = np.isfinite(coordinates).all(axis=1)
        in_front = np.sum(center * matrices, axis=(1, 2)) > 0
        np.testing.assert_array_equal(reached, in_front | (name == "rotation" or dim % 2 == 1))
        back = call(name, "from_chart", center, coordinates)
        assert np.isnan(back[~reached]).all()
        assert_in_group(name, back[reached], 1e-7)
        np.testing.assert_allclose(back[reached], matrices[reached], rtol=1e-6, atol=1e-6)


@every_map
@every_dim
def test_log_chart_prior_is_the_normalised_density_of_draws_in_any_chart(name, dim):
    rng, local = np.random.default_rng(3), LOCAL_MAPS[name]
    matrices, size = members(name, dim, rng), local.num_coordinates(dim)
    proposal = stats.multivariate_t(shape=np.eye(size) / local.chart_precision, df=1)
    coordinates = proposal.rvs(NUM_DRAWS, random_state=rng).reshape(-1, size)
    ratio = np.exp(call(name, "log_chart_prior", coordinates, dim) - proposal.logpdf(coordinates))
    for center in centers(name, dim, rng):
        mapped = call(name, "from_chart", center, coordinates)
        exists = np.isfinite(mapped).all(axis=(1, 2))
        mapped = np.where(exists[:, None, None], mapped, np.eye(dim))
        reached = np.isfinite(call(name, "to_chart", center, matrices)).all(axis=1)
        assert_equal_means(
            (ratio * exists)[:, None] * features(mapped), reached[:, None] * features(matrices)
        )


@every_map
@every_dim
def test_chart_density_is_the_exact_volume_element_and_is_symmetric(name, dim):
    local, rng = LOCAL_MAPS[name], np.random.default_rng(4)

    def embed(center, coordinates):
        matrix = local.from_chart(center, coordinates).ravel()
        return matrix / jax.numpy.linalg.norm(matrix)

    @jax.jit
    def distortion(center, matrix):
        coordinates = local.to_chart(center, matrix)
        jacobian = jax.jacfwd(embed, 1)(center, coordinates)
        return jacobian, local.log_chart_prior(coordinates, dim)

    # Both priors are uniform over a set of matrices of unit length.
    log_uniform = []
    for first, second in members(name, dim, rng, 40).reshape(-1, 2, dim, dim):
        if name == "projective" and dim % 2 == 0 and np.sum(first * second) <= 0:
            assert np.isnan([distortion(first, second)[1], distortion(second, first)[1]]).all()
            continue
        jacobian, log_density = jax.device_get(distortion(first, second))
        np.testing.assert_allclose(distortion(second, first)[1], log_density, atol=1e-8)
        log_uniform.append(log_density - np.log(linalg.svdvals(jacobian)).sum())
    assert len(log_uniform) > 3
    assert np.ptp(log_uniform) < 1e-6


@every_map
@every_dim
def test_tangents_and_information_match_autodiff(name, dim):
    local, rng = LOCAL_MAPS[name], np.random.default_rng(5)
    center, x = members(name, dim, rng, 2)[0], unit(rng.normal(size=(30, dim)))
    # A rotation's information takes y to be its mean; a projective map's is exact for any y.
    y = x @ center.T if name == "rotation" else unit(rng.normal(size=x.shape))
    weights, origin = rng.uniform(size=30), np.zeros(local.num_coordinates(dim))

    @jax.jit
    def evaluate(center):
        slopes = jax.jacfwd(local.from_chart, 1)(center, origin)
        information = local.information(center, local.moments(weights, x, y))
        return slopes, local.tangents(center), information

    slopes, tangents, information = jax.device_get(evaluate(center))
    slopes = np.moveaxis(slopes, -1, 0)
    # Scaling into SL(d) adds a multiple of the centre, which moves no direction.
    slopes = slopes - np.sum(slopes * center, (1, 2), keepdims=True) * center / np.sum(center**2)
    np.testing.assert_allclose(tangents, slopes, atol=1e-10)
    moved = np.einsum("aij,nj->ani", slopes, x)
    across = moved - np.sum(moved * y, axis=-1, keepdims=True) * y
    expected = np.einsum("n,ani,bni->ab", weights, across, across)
    np.testing.assert_allclose(information, expected, atol=1e-9)


@pytest.mark.parametrize("n", [7, 8192, 8192 * 2 + 5])
def test_moments_match_direct_sums_across_blocks(n):
    rng = np.random.default_rng(6)
    x, y, weights = *unit(rng.normal(size=(2, n, 3))), rng.uniform(size=(2, n))
    moments = call("projective", "moments", weights, x, y)
    products = np.einsum("ni,nj->nij", y, x).reshape(n, 9)
    np.testing.assert_allclose(moments.cross.reshape(2, 9), weights @ products, atol=1e-9)
    np.testing.assert_allclose(moments.scatter, x.T * weights[:, None] @ x, atol=1e-9)
    np.testing.assert_allclose(moments.quartic, products.T * weights[:, None] @ products, atol=1e-9)


def estimate(name, weights, x, y):
    return call(name, "estimate", call(name, "moments", weights, x, y))


@pytest.mark.parametrize("mirror", [1, -1])
def test_rotation_estimate_matches_scipy(mirror):
    rng = np.random.default_rng(7)
    x, weights = unit(rng.normal(size=(30, 3))), rng.uniform(size=30)
    y = unit(mirror * x @ members("rotation", 3, rng, 2)[0] + 0.3 * rng.normal(size=x.shape))
    expected = Rotation.align_vectors(y, x, weights)[0].as_matrix()
    np.testing.assert_allclose(estimate("rotation", weights, x, y), expected, atol=1e-12)


@every_map
@every_dim
def test_estimate_recovers_a_map_from_noise_free_pairs(name, dim):
    rng = np.random.default_rng(8)
    x, half_turn = unit(rng.normal(size=(30, dim))), np.diag([-1.0, -1.0] + [1.0] * (dim - 2))
    for truth in [np.eye(dim), half_turn, *members(name, dim, rng, 5)]:
        y = unit(x @ truth.T)
        np.testing.assert_allclose(call(name, "apply", truth, x), y, atol=1e-12)
        for precision in (1e9, 1e12):
            fitted = call(name, "nearest", estimate(name, np.full(30, precision), x, y))
            np.testing.assert_allclose(fitted, truth, atol=1e-6)


@every_map
@every_dim
def test_degenerate_cells_give_a_usable_chart(name, dim):
    x = unit(np.random.default_rng(9).normal(size=(30, dim)))
    mirrored, equal = x * ([-1] + [1] * (dim - 1)), np.tile(x[0], (30, 1))
    for count, covariates, y in [
        (0, x, x),
        (1, x, x[::-1]),
        (30, x, -x),
        (30, x, mirrored),
        (30, equal, x),
        (30, x, equal),
    ]:
        for precision in (1e-8, 1.0, 1e12):
            moments = call(name, "moments", precision * (np.arange(30) < count), covariates, y)
            center = call(name, "estimate", moments)
            assert np.linalg.norm(center) > 0.99
            assert_in_group(name, call(name, "nearest", center))
            spectrum = np.linalg.eigvalsh(call(name, "information", center, moments))
            assert spectrum[0] >= -1e-13 * precision


@pytest.mark.parametrize("dim", [*DIMS, pytest.param(5, marks=pytest.mark.slow)])
def test_far_cayley_coordinates_stay_in_the_group(dim):
    rng, size = np.random.default_rng(10), dim * (dim - 1) // 2
    coordinates = rng.normal(size=(NUM_DRAWS, size)) * 10 ** rng.uniform(0, 8, (NUM_DRAWS, 1))
    assert_in_group("rotation", call("rotation", "from_chart", np.eye(dim), coordinates))
    assert np.isfinite(call("rotation", "log_chart_prior", coordinates, dim)).all()


@every_dim
def test_cayley_chart_does_not_reach_a_half_turn(dim):
    half_turn = np.diag([-1.0, -1.0] + [1.0] * (dim - 2))
    assert np.isnan(call("rotation", "to_chart", np.eye(dim), half_turn)).all()


@every_map
def test_lie_steps_reverse_and_do_not_drift(name):
    local, rng = LOCAL_MAPS[name], np.random.default_rng(11)
    start, steps = members(name, 3, rng, 2)[0], 0.02 * rng.normal(size=(2000, 3, 3))
    there_and_back = np.concatenate([steps, -steps[::-1]])
    end, path = jax.lax.scan(lambda m, s: (local.lie_step(m, s),) * 2, start, there_and_back)
    assert_in_group(name, np.asarray(path), 1e-12)
    np.testing.assert_allclose(end, start, atol=1e-9)
    if name == "rotation":
        expected = linalg.expm((steps[0] - steps[0].T) / 2) @ start
    else:
        expected = start @ linalg.expm(steps[0] - np.trace(steps[0]) / 3 * np.eye(3))
    np.testing.assert_allclose(path[0], expected, atol=1e-12)


@every_map
def test_charts_keep_float32_and_batch_axes(name):
    local, x = LOCAL_MAPS[name], np.ones((5, 3), np.float32)

    def everything(weights):
        moments = local.moments(weights, x, x)
        center = local.estimate(moments)
        coordinates = local.to_chart(center, local.nearest(center))
        matrix = local.from_chart(center, coordinates)
        return local.information(center, moments), matrix, local.log_chart_prior(coordinates, 3)

    for result in jax.eval_shape(everything, np.ones((2, 4, 5), np.float32)):
        assert (result.dtype, result.shape[:2]) == (np.float32, (2, 4))
