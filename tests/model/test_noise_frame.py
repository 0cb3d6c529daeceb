import numpy as np
import pytest
from scipy import stats

from otsos._model.noise.frame import reference_frame


def uniform(count, dim):
    return stats.uniform_direction(dim).rvs(count, random_state=0)


def regional(dim):
    return stats.vonmises_fisher(np.eye(dim)[1], 20).rvs(200, random_state=0)


def clearance(y):
    return np.degrees(np.arccos(np.clip(-y @ reference_frame(y)[0], -1, 1).max()))


EQUATOR = np.column_stack([uniform(100, 2), np.zeros(100)])
SPANNING = {
    "regional": regional(3),
    "regional in 8 dimensions": regional(8),
    "circle": uniform(30, 2),
    "global": uniform(500, 3),
    "global in 5 dimensions": uniform(500, 5),
    "equator": EQUATOR,
    "octahedron": np.vstack([np.eye(3), -np.eye(3)]),
}
DEGENERATE = {
    "one row": uniform(1, 3),
    "all equal": np.tile(np.eye(4)[0], (5, 1)),
    "opposite": np.array([[0, 0, 1.0], [0, 0, -1.0]]),
    "opposite on the circle": np.array([[1.0, 0], [-1.0, 0]]),
    "fewer rows than dimensions": uniform(3, 20),
}


@pytest.mark.parametrize("name", SPANNING)
def test_frame_turns_with_the_data(name):
    y = SPANNING[name]
    turn = stats.special_ortho_group.rvs(y.shape[1], random_state=1)
    np.testing.assert_allclose(reference_frame(y @ turn), reference_frame(y) @ turn, atol=1e-7)


@pytest.mark.parametrize("name", SPANNING | DEGENERATE)
def test_frame_is_a_rotation(name):
    frame = reference_frame((SPANNING | DEGENERATE)[name])
    np.testing.assert_allclose(frame @ frame.T, np.eye(len(frame)), atol=1e-14)
    assert np.linalg.det(frame) == pytest.approx(1)


def test_regional_data_take_their_mean_direction():
    mean = regional(3).mean(axis=0)
    np.testing.assert_allclose(reference_frame(regional(3))[0], mean / np.linalg.norm(mean))


@pytest.mark.parametrize("y", [EQUATOR, *DEGENERATE.values()])
def test_singular_point_avoids_degenerate_data(y):
    assert clearance(y) > 89


def test_singular_point_finds_a_hole_that_is_not_opposite_the_mean():
    y = uniform(20_000, 3)
    y = np.vstack([y[y[:, 2] < np.cos(np.radians(20))], np.repeat(regional(3), 50, axis=0)])
    assert clearance(y) > 15
