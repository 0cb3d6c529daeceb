"""The result of `fit_blocks`."""

import dataclasses
import functools
import os
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from jaxtyping import Float, PRNGKeyArray
from numpy.typing import ArrayLike

from otsos._checks import as_choice, as_count, as_number
from otsos._geometry.coordinates import from_lonlat, to_lonlat
from otsos._posterior.export.geojson import label_features
from otsos._posterior.export.plain import plain
from otsos._posterior.posterior import Posterior
from otsos._posterior.posterior import load as load_posterior
from otsos._posterior.predict.ensemble import ROW_BATCH, Ensemble
from otsos._posterior.predict.evaluator import with_field_drawn
from otsos._posterior.thinning import chunks, pooled, thinned
from otsos.geodesy import _boundaries, _export, _slip, _strain, _text
from otsos.geodesy._grouping import Grouping, find_blocks, velocity_draws, without_lone_cells
from otsos.geodesy._known import Polygons
from otsos.geodesy._network import Network, as_region
from otsos.geodesy._rigid import POLE_COLUMNS, design, pole_row
from otsos.geodesy._tangent import EARTH_RADIUS_KM, Points
from otsos.geodesy._velocities import Velocities, VelocityRegions

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from xarray import Dataset

Frame = int | str | None
_STRIKE_SPACINGS = 8  # Half the length over which a zigzag is straightened, in station spacings.
_SUSPECT = 5  # A residual of so many times the tolerance and the station's error together.
_GRID_STEPS = 60
_UNITS = {"lon": "degrees_east", "lat": "degrees_north", "nearest_km": "km"}
_UNITS |= {"azimuth": "degrees", "rotation": "nanoradian/yr"}
_SAVED_AS = "blocks"
_NO_BOUNDARY = (
    "the fit has no boundary along {:.0f} of this trace's {:.0f} km, so the slip there is NaN; "
    "see what the stations show with plot_profile, or give fit_blocks the blocks on both sides"
)


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class BlockModel:
    """Blocks and their motions. `fit_blocks` and `load` make one; printing it gives tables.

    Blocks are numbered from 0, by falling number of stations; known ones keep their names. A
    `frame` is a block to hold still; by default velocities stay in the stations' own frame.

    Attributes
    ----------
    field
        The fitted stations.
    posterior
        The `otsos.Posterior` of ``field.to_pairs(years)``.
    years
        The time over which velocities were turned into displacements.
    tolerance
        The motion below which ground counts as rigid, in mm/yr.
    """

    field: Velocities
    posterior: Posterior
    years: float
    tolerance: float
    _ellipsoid: bool = False  # Models that were saved without it keep their poles on the sphere.
    _polygons: Polygons | None = None

    @property
    def num_blocks(self) -> int:
        """How many blocks there are. Each holds a station."""
        return self._grouping.rotations.shape[1]

    def blocks(self, *, lon: ArrayLike, lat: ArrayLike) -> np.ndarray:
        """The most probable block at each place."""
        return self._names[self.probabilities(lon=lon, lat=lat).argmax(axis=-1)]

    def probabilities(self, *, lon: ArrayLike, lat: ArrayLike) -> Float[np.ndarray, "m block"]:
        """The posterior probability that each place lies in each block, in the order of `poles`."""
        x = np.atleast_2d(from_lonlat(lon=lon, lat=lat))
        shares = self._grouping.probabilities(x.reshape(-1, 3))
        return shares.reshape(*x.shape[:-1], self.num_blocks)

    def velocity(self, *, lon: ArrayLike, lat: ArrayLike, frame: Frame = None) -> Velocities:
        """The posterior mean velocity at each place, with its standard deviation as the errors.

        A station scatters around that velocity; `regions` includes the scatter.
        """
        x, ground = Velocities(lon=lon, lat=lat, east=0, north=0)._points, self._ground[0]
        # The blocks' rotations exist only for the thinned draws.
        indices = pooled(ground) if frame is None else thinned(ground)
        mean = self._moments(Ensemble(ground, indices), x, frame)[0]
        spread = self._moments(Ensemble(with_field_drawn(ground), indices), x, frame)[1]
        errors = {"sigma_east": spread[0], "sigma_north": spread[1]}
        return Velocities(lon=lon, lat=lat, east=mean[0], north=mean[1], **errors)

    def regions(
        self,
        *,
        lon: ArrayLike,
        lat: ArrayLike,
        sigma_east: ArrayLike | None = None,
        sigma_north: ArrayLike | None = None,
        level: float = 0.9,
        key: int | PRNGKeyArray = 0,
    ) -> VelocityRegions:
        """The smallest sets that hold a new station's measured velocity with probability `level`.

        `sigma_east` and `sigma_north` are that station's standard errors, in mm/yr.
        """
        stations = Velocities(
            lon=lon, lat=lat, east=0, north=0, sigma_east=sigma_east, sigma_north=sigma_north
        )
        x, _, sigma = stations.to_pairs(self.years)
        regions = self._ground[0].regions(x, level, sigma=sigma, key=key)
        return VelocityRegions(regions, stations, self.years)

    def poles(self, frame: Frame = None, *, level: float = 0.95) -> pd.DataFrame:
        """Each block's Euler pole and angular velocity, one row a block.

        `stations` counts its stations, and `rms` is their misfit to its rotation in mm/yr. It
        turns anticlockwise about (`lon`, `lat`) at `rate` degrees in a million years. The pole
        lies within `radius` degrees, and the rate between `rate_low` and `rate_high`, with
        probability `level`. `wx`, `wy`, `wz` and their `sigma_` are in mas/yr, and `cov_xx`
        to `cov_zz` are their covariance. `sigma_lon`, `sigma_lat` and `sigma_rate` are standard
        deviations too. A block whose stations are all at one place has NaN.
        """
        level, rotations = as_number("level", level, 0, 1), self._grouping.rotations
        relative = rotations - self._rotation_of(frame)[:, None]
        rows = [pole_row(draws, level) for draws in relative.swapaxes(0, 1)]
        table = pd.DataFrame(rows, columns=POLE_COLUMNS, dtype=float)
        labels, field, design = self._grouping.labels, self.field, self._grouping.design
        rigid = np.einsum("ncd,nd->nc", design(field._points), rotations.mean(axis=0)[labels])
        squares = np.bincount(labels, np.sum((field._vectors - rigid) ** 2, axis=1))
        table.insert(0, "stations", np.bincount(labels))
        table.insert(1, "rms", np.sqrt(squares / table["stations"]))
        return table.set_axis(pd.Index(self._names, name="block"))

    def slip_rates(self, *, spacing: float | None = None, level: float = 0.95) -> pd.DataFrame:
        """The relative motion of neighbouring blocks, in mm/yr, averaged along their boundary.

        There is one row for each pair `first` and `second`, or with `spacing` for each stretch of
        about so many km. `lon` and `lat` are its middle, and `strike` is in degrees clockwise
        from north. `right_lateral` is negative for left-lateral slip, and `opening` is negative
        for convergence; neither depends on the frame or on which block is first. Each is a
        posterior median, with an interval `_low` to `_high` of probability `level`. `probability`
        is the share of all draws that have the boundary there.
        """
        level = as_number("level", level, 0, 1)
        spacing = None if spacing is None else as_number("spacing", spacing)
        zigzag = self._by_station * _STRIKE_SPACINGS * self._network.spacing * EARTH_RADIUS_KM
        rows = _slip.slip_rows(self._grouping, self._lines, level, spacing, zigzag)
        return self._named(rows, _slip.COLUMNS)

    def slip_along(
        self, *, lon: ArrayLike, lat: ArrayLike, spacing: float | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """The slip on a fault whose trace has these vertices, with the columns of `slip_rates`.

        There is a row for each pair of blocks that the trace parts, `first` on its left; with
        `spacing`, for each stretch of about so many km. The slip is NaN where either has no station
        near, and where no boundary passes nearby, so that both are one block.
        """
        level = as_number("level", level, 0, 1)
        spacing = None if spacing is None else as_number("spacing", spacing)
        points = Velocities(lon=lon, lat=lat, east=0, north=0)._points
        if not np.ptp(points, axis=0).any():
            raise ValueError("a trace needs two different vertices or more")
        rows = _slip.trace_rows(self._grouping, self._network, points, level, spacing)
        table = self._named(rows, _slip.COLUMNS)
        if km := table.length_km[table["first"] == table["second"]].sum():
            warnings.warn(_NO_BOUNDARY.format(km, table.length_km.sum()), stacklevel=2)
        return table

    def strain_rates(self, *, lon: ArrayLike, lat: ArrayLike) -> pd.DataFrame:
        """The strain rate at each place, in nanostrain a year, without the boundaries' slip.

        `exx` is east, `eyy` north, and `exy` the tensor's shear; extension is positive. `e1` and
        `e2` are the greatest and least rates, and `azimuth` is that of `e1`, in degrees clockwise
        from north. `dilatation` is their sum, and `max_shear` half their difference. `rotation` is
        anticlockwise, in nanoradians a year. Each has a `sigma_`. `nearest_km` is to a station.
        """
        places = Velocities(lon=lon, lat=lat, east=0, north=0)
        table = _strain.strain_table(self._grouping.ensemble, places._points, self.years)
        table["nearest_km"] = EARTH_RADIUS_KM * self._network.distances(places._points)
        return places.to_frame()[["lon", "lat"]].join(table)

    def strain_grid(
        self, region: ArrayLike | None = None, *, step: float | None = None
    ) -> "Dataset":
        """`strain_rates` every `step` degrees of a region as in `plot`; `to_netcdf` saves it."""
        edges = self._network.region() if region is None else as_region(region)
        west, east, south, north = edges
        usual = (max(east - west, north - south) or 1) / _GRID_STEPS
        step = as_number("step", usual if step is None else step)
        lon, lat = (np.arange(a, b + 1e-9, step).clip(a, b) for a, b in edges.reshape(2, 2))
        table = self.strain_rates(lon=np.tile(lon, len(lat)), lat=np.repeat(lat, len(lon)))
        grid = table.set_index(["lat", "lon"]).to_xarray()
        for name in table:
            grid[name].attrs["units"] = _UNITS.get(name.removeprefix("sigma_"), "nanostrain/yr")
        return grid

    def boundaries(self) -> pd.DataFrame:
        """The vertices `lon`, `lat` of each `line` between the blocks `first` and `second`.

        `probability` is as in `slip_rates`. Lines run only where both blocks have a station near:
        within five typical spacings, or within the block's root mean square radius up to a quarter
        of the network's.
        """
        rows = [
            (number, line.first, line.second, *vertex)
            for number, line in enumerate(self._lines)
            for vertex in zip(*to_lonlat(line.points), self._grouping.chance(*line), strict=True)
        ]
        return self._named(rows, ("line", "first", "second", "lon", "lat", "probability"))

    def to_frame(self) -> pd.DataFrame:
        """The fitted stations, each with its `block`, that block's `probability`, and residuals.

        A `suspect` station would be a block on its own, or strays far from the ground around it.
        """
        field, residuals = self.field, self._residuals
        return field.to_frame().assign(
            block=self._names[self._grouping.labels],
            probability=self.probabilities(lon=field.lon, lat=field.lat).max(axis=1),
            residual_east=residuals.east,
            residual_north=residuals.north,
            suspect=self._suspects,
        )

    def to_geojson(self, frame: Frame = None, *, of: str = "blocks") -> dict[str, Any]:
        """A GeoJSON FeatureCollection of the `"blocks"`, or of the `"boundaries"`.

        Their properties are rows of `poles`, or of `slip_rates`. The blocks' polygons cover the
        whole Earth, and mean little far from the stations.
        """
        if as_choice("of", of, ("blocks", "boundaries")) == "boundaries":
            return _export.line_features(self._lines_with_slip())
        rows = self.poles(frame).reset_index().to_dict("records")
        return label_features(
            lambda x: self._grouping.probabilities(x).argmax(axis=1),
            dict(enumerate(rows)),
            near=self.posterior.x,
        )

    def to_gmt(self, folder: str | os.PathLike[str], frame: Frame = None) -> None:
        """Write velocities.gmt and residuals.gmt, for `gmt velo -Se`, and boundaries.gmt."""
        fields = {"velocities": self._in_frame(self.field, frame), "residuals": self._residuals}
        _export.write_gmt(folder, fields, self._lines_with_slip())

    def plot(
        self,
        frame: Frame = None,
        *,
        show: str = "blocks",
        region: ArrayLike | None = None,
        slip_rates: bool = True,
        coastlines: bool = True,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Map the stations by block, their velocities, and the boundaries with their doubt.

        Parameters
        ----------
        frame
            The block that the arrows are relative to.
        show
            ``"blocks"``, the stations' ``"residuals"``, or the ``"strain"`` rates.
        region
            West, east, south and north, in degrees. By default, where the stations are dense.
        slip_rates, coastlines
            Whether to label the blocks' boundaries, and to draw the coasts.
        ax
            Ordinary or cartopy axes; a new figure by default.
        """
        from otsos.geodesy._figures import maps  # Importing matplotlib is slow.

        show = as_choice("show", show, ("blocks", "residuals", "strain"))
        return maps.draw(self, frame, show, region, slip_rates, coastlines, ax)

    def plot_profile(
        self,
        frame: Frame = None,
        *,
        lon: ArrayLike,
        lat: ArrayLike,
        width: float = 100.0,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Plot the velocity between two places, with the stations in a swath of `width` km."""
        from otsos.geodesy._figures import profile

        ends = Velocities(lon=lon, lat=lat, east=0, north=0)._points
        return profile.draw(self, frame, ends, as_number("width", width), ax)

    def summary(self, frame: Frame = None, *, level: float = 0.95) -> str:
        """The poles, the slip rates and the verdict on convergence, ready to print."""
        return _text.describe(self, frame, level)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model to a netCDF file, for `load`. `otsos.load` reads its posterior."""
        own = {"field": self.field._columns, "years": self.years, "tolerance": self.tolerance}
        own |= {"_ellipsoid": self._ellipsoid, "_polygons": self._polygons}
        dataclasses.replace(self.posterior, _reading={_SAVED_AS: plain(own)}).save(path)

    def __str__(self) -> str:
        return self.summary()

    def __repr__(self) -> str:
        return (
            f"BlockModel(stations={len(self.field)}, blocks={self.num_blocks}, "
            f"tolerance={self.tolerance:g}, partition={self.posterior.settings.partition!r})"
        )

    @functools.cached_property
    def _network(self) -> Network:
        return Network(self.posterior.x)

    @functools.cached_property
    def _ground(self) -> tuple[Posterior, np.ndarray]:
        return without_lone_cells(self.posterior)

    @functools.cached_property
    def _grouping(self) -> Grouping:
        earth = functools.partial(design, ellipsoid=self._ellipsoid), self._polygons
        return find_blocks(self._ground[0], self._network, self.years, self.tolerance, *earth)

    @functools.cached_property
    def _residuals(self) -> Velocities:
        field, ground = self.field, self._ground[0]
        fitted = self._moments(Ensemble(ground, pooled(ground)), field._points, None)[0]
        east, north = field._vectors.T - fitted
        return dataclasses.replace(field, east=east, north=north)

    @functools.cached_property
    def _lines(self) -> list[_boundaries.Boundary]:
        return _boundaries.trace(self._grouping, self._network)

    @property
    def _suspects(self) -> np.ndarray:
        errors = 0 if self.field._sigma is None else np.sum(self.field._sigma**2, axis=1)
        squares = np.sum(self._residuals._vectors**2, axis=1)
        return self._ground[1] | (squares > _SUSPECT**2 * (self.tolerance**2 + errors))

    @property
    def _by_station(self) -> bool:
        """Whether only the stations' blocks were given, so that boundaries zigzag between them."""
        return bool(self.posterior.settings.cell_names) and self._polygons is None

    @property
    def _names(self) -> np.ndarray:
        return np.array(self.posterior.settings.cell_names or range(self.num_blocks))

    def _named(self, rows: Any, columns: tuple[str, ...]) -> pd.DataFrame:
        table = pd.DataFrame(list(rows), columns=columns)
        sides = {side: self._names[table[side].to_numpy(int)] for side in ("first", "second")}
        return table.assign(**sides)

    def _lines_with_slip(self) -> list[_export.Line]:
        rows = self.slip_rates(spacing=1e9).to_dict("records")  # One stretch a line.
        places = [np.column_stack(to_lonlat(line.points)) for line in self._lines]
        return list(zip(rows, places, strict=True))

    def _moments(self, ensemble: Ensemble, x: Points, frame: Frame) -> Float[np.ndarray, "2 2 m"]:
        """The mean and standard deviation of the draws' velocities, east and north."""
        still, grouping = self._rotation_of(frame), self._grouping
        moments = np.empty((2, 2, len(x)))
        for rows in chunks(len(x), ROW_BATCH):
            draws = velocity_draws(grouping.placed(ensemble, x[rows]), x[rows], self.years)
            draws -= np.inner(still, grouping.design(x[rows]))
            moments[..., rows] = draws.mean(axis=0).T, draws.std(axis=0).T
        return moments

    def _in_frame(self, field: Velocities, frame: Frame) -> Velocities:
        still = self._grouping.design(field._points) @ self._rotation_of(frame).mean(axis=0)
        east, north = (field._vectors - still).T
        return dataclasses.replace(field, east=east, north=north)

    def _rotation_of(self, frame: Frame) -> Float[np.ndarray, "#draw 3"]:
        if frame is None:
            return np.zeros((1, 3))
        names = self.posterior.settings.cell_names
        if str(frame) in names:
            number = names.index(str(frame))
        elif names and (isinstance(frame, str) or any(map(str.isdecimal, names))):
            raise ValueError(f"frame must be one of {', '.join(names)}, not {frame!r}")
        elif isinstance(frame, str) or (number := as_count("frame", frame, 0)) >= self.num_blocks:
            raise ValueError(f"frame must be a block from 0 to {self.num_blocks - 1}, not {frame}")
        if np.isnan(rotations := self._grouping.rotations[:, number]).any():
            raise ValueError(f"block {frame} has too few stations to be a frame; choose another")
        return rotations


def load(path: str | os.PathLike[str]) -> BlockModel:
    """Read a model that `BlockModel.save` wrote."""
    posterior = load_posterior(path)
    if (saved := posterior._reading.get(_SAVED_AS)) is None:
        raise ValueError(f"{path} is a fit of pairs, not a block model; open it with otsos.load")
    return BlockModel(**saved | {"field": Velocities(**saved["field"]), "posterior": posterior})
