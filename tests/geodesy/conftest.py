import dataclasses

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import otsos
from otsos.geodesy import BlockModel, Velocities

YEARS = 1e5
EARTH_MM = 6371e6


def spin(lon, lat, east, north):
    """The slowest angular velocity, in radians a year, that gives one place this velocity."""
    here = otsos.from_lonlat(lon=lon, lat=lat)
    eastward = otsos.from_lonlat(lon=lon + 90, lat=0)
    return np.cross(here, east * eastward + north * np.cross(here, eastward)) / EARTH_MM


@pytest.fixture(scope="session")
def make_model(make_posterior):
    """Build a model with no sampler: three cells, each (lon, lat, east, north) at its atom.

    The stations fill 5 degrees around (0, 0), and move as the draws say.
    """

    def make(cells, *, jitter=0.02, tolerance=1.0):
        posterior, rng = make_posterior()[0], np.random.default_rng(0)
        shape = posterior.draws.weights.shape
        places = np.array(cells, float)[:, :2] + jitter * rng.normal(size=(*shape, 2))
        spins = np.array([spin(*cell) for cell in cells])
        spins = spins + 0.1 / EARTH_MM * rng.normal(size=(*shape, 3))
        draws = posterior.draws._replace(
            atoms=otsos.from_lonlat(lon=places[..., 0], lat=places[..., 1]),
            potentials=np.zeros(shape),
            maps=Rotation.from_rotvec(YEARS * spins.reshape(-1, 3))
            .as_matrix()
            .reshape(*shape, 3, 3),
            kappa=np.full(shape[:2], (EARTH_MM / YEARS / tolerance) ** 2),
        )
        lon, lat = rng.uniform(-5, 5, (2, len(posterior.x)))
        blank = Velocities(lon=lon, lat=lat, east=100, north=0)
        posterior = dataclasses.replace(posterior, draws=draws, x=blank._points)
        model = BlockModel(field=blank, posterior=posterior, years=YEARS, tolerance=tolerance)
        mean = model.velocity(lon=lon, lat=lat)
        names = [f"S{row:03}" for row in range(len(lon))]
        field = Velocities(lon=lon, lat=lat, east=mean.east, north=mean.north, names=names)
        posterior = dataclasses.replace(posterior, y=field.to_pairs(YEARS)[1])
        return dataclasses.replace(model, field=field, posterior=posterior)

    return make


@pytest.fixture(scope="session")
def fault(make_model):
    """A fault along the equator. Its north side, in two cells, gains 20 east and 3 north."""
    return make_model([(-2, 2, 25, 3), (2, 2, 25, 3), (0, -2, 5, 0)])
