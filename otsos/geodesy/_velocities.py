"""Horizontal velocities at stations: as read, as pairs of directions, and as predictive regions."""

import dataclasses
import logging
import os
import warnings
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from otsos._checks import as_number
from otsos._geometry.coordinates import from_lonlat
from otsos._posterior.predict.regions import Regions
from otsos._readers.options import Options
from otsos._readers.velocities.columns import NUMBERS, ColumnChoice
from otsos._readers.velocities.read import read_stations
from otsos.geodesy._tangent import EARTH_RADIUS_MM, move

Column = Float[np.ndarray, " n"]


@dataclasses.dataclass(frozen=True, eq=False, repr=False, init=False)
class Velocities:
    """Horizontal velocities at stations. A single number stands for every station.

    Attributes
    ----------
    lon, lat
        Degrees east and north.
    east, north
        The velocity, in mm/yr.
    sigma_east, sigma_north
        Its standard errors, in mm/yr: both or neither.
    names
        The stations' names, or None.
    description
        What `read_velocities` read, and anything that it assumed or skipped.
    """

    lon: Column
    lat: Column
    east: Column
    north: Column
    sigma_east: Column | None
    sigma_north: Column | None
    names: np.ndarray | None
    description: str
    _others: dict[str, np.ndarray]  # The file's other columns, as text.

    def __init__(
        self,
        *,
        lon: ArrayLike,
        lat: ArrayLike,
        east: ArrayLike,
        north: ArrayLike,
        sigma_east: ArrayLike | None = None,
        sigma_north: ArrayLike | None = None,
        names: ArrayLike | None = None,
        description: str = "",
        _others: dict[str, np.ndarray] | None = None,
    ) -> None:
        if (sigma_east is None) != (sigma_north is None):
            raise ValueError("pass both sigma_east and sigma_north, or neither")
        given = dict(zip(NUMBERS, (lon, lat, east, north, sigma_east, sigma_north), strict=True))
        columns = {
            name: _as_column(name, value)
            for name, value in given.items()
            if value is not None or not name.startswith("sigma")
        }
        size = max(columns["lon"].size, columns["lat"].size)
        if names is not None:
            columns["names"] = np.atleast_1d(np.array(names, dtype=str))
        for name, column in columns.items():
            if column.ndim and column.shape != (size,):
                raise ValueError(f"{name} has {column.size} values for {size} stations")
        values = {name: np.full(size, column) for name, column in columns.items()}
        for name in (*NUMBERS, "names"):
            object.__setattr__(self, name, values.get(name))
        object.__setattr__(self, "description", description)
        object.__setattr__(self, "_others", _others or {})
        from_lonlat(lon=self.lon, lat=self.lat)  # It refuses what is out of range.

    def __len__(self) -> int:
        return len(self.lon)

    def __getitem__(self, rows: Any) -> "Velocities":
        """The stations that a slice, a mask or row numbers pick."""
        columns = {name: column[rows] for name, column in self._columns.items()}
        return Velocities(**columns, _others={n: cells[rows] for n, cells in self._others.items()})

    def to_pairs(
        self, years: float
    ) -> tuple[Float[np.ndarray, "n 3"], Float[np.ndarray, "n 3"], Float[np.ndarray, "n 2"] | None]:
        """The arguments ``x, y, sigma`` of `otsos.fit`: each station now, and after `years`.

        A station follows a great circle, on a sphere of radius 6371 km.
        """
        radians = as_number("years", years) / EARTH_RADIUS_MM
        steps, x, sigma = radians * self._vectors, self._points, self._sigma
        if (too_far := np.linalg.norm(steps, axis=1) >= np.pi).any():
            raise ValueError(
                f"in {years:g} years the station in row {np.argmax(too_far)} would go halfway "
                "round the Earth; check its velocity, and its unit"
            )
        return x, move(x, steps), None if sigma is None else radians * sigma

    def to_frame(self) -> pd.DataFrame:
        """One row a station."""
        return pd.DataFrame(self._columns).rename(columns={"names": "name"})

    def __repr__(self) -> str:
        errors = "without" if self.sigma_east is None else "with"
        return f"<Velocities. {self.description or f'n = {len(self)}, {errors} errors'}>"

    @property
    def _columns(self) -> dict[str, Any]:
        columns = {name: getattr(self, name) for name in ("names", *NUMBERS)}
        return {name: column for name, column in columns.items() if column is not None}

    @property
    def _points(self) -> Float[np.ndarray, "n 3"]:
        return from_lonlat(lon=self.lon, lat=self.lat)

    @property
    def _vectors(self) -> Float[np.ndarray, "n 2"]:
        return np.column_stack([self.east, self.north])

    @property
    def _sigma(self) -> Float[np.ndarray, "n 2"] | None:
        if self.sigma_east is None or self.sigma_north is None:
            return None
        return np.column_stack([self.sigma_east, self.sigma_north])


def read_velocities(
    source: str | os.PathLike[str] | pd.DataFrame,
    *,
    columns: ColumnChoice = None,
    units: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    missing: str = "refuse",
    layout: str | None = None,
) -> Velocities:
    """Read stations' velocities from a table with names, or a file in a published layout.

    What was read is in the result's description, and goes to the ``otsos`` logger at level INFO.

    Parameters
    ----------
    source
        The path of a text, xlsx or Parquet file, which may be compressed; or a data frame.
    columns
        Where the usual names and layouts do not settle them: the name, or the number from 1, of
        any of ``lon``, ``lat``, ``east``, ``north``, ``sigma_east``, ``sigma_north`` and
        ``name``. Give a dict, or text such as ``"east=U,north=V"``.
    units
        The unit of the velocities and their errors, such as ``"m/yr"``, where the table states
        none. By default it is mm/yr, unless the numbers are too small for that.
    sheet, encoding, missing
        As in `otsos.read_pairs`.
    layout
        "globk", "psvelo", "midas" or "pbo". Not needed where the file shows which.

    Raises
    ------
    ValueError
        If the table is ambiguous or a cell is missing or wrong.
    OSError
        If the file cannot be opened.
    """
    options = Options(sheet=sheet, encoding=encoding, missing=missing, layout=layout)
    fields, cautions = read_stations(source, columns, units, options)
    logging.getLogger("otsos").info("%s", fields["description"])
    for caution in cautions:
        warnings.warn(caution, stacklevel=2)
    return Velocities(**fields)


class VelocityRegions:
    """For each station, the most probable measured velocities; see `BlockModel.regions`.

    Attributes
    ----------
    level
        The posterior probability that each region holds.
    """

    def __init__(self, regions: Regions, stations: Velocities, years: float) -> None:
        self.level = regions.level
        self._regions, self._stations, self._years = regions, stations, years

    @property
    def area(self) -> Float[np.ndarray, " m"]:
        """The size of each region, in (mm/yr)^2. Near a boundary it may come in two pieces."""
        return self._regions.area * (EARTH_RADIUS_MM / self._years) ** 2

    def contains(self, *, east: ArrayLike, north: ArrayLike) -> Bool[np.ndarray, " m"]:
        """Whether each station's velocity, in mm/yr, lies in its region."""
        seen = Velocities(lon=self._stations.lon, lat=self._stations.lat, east=east, north=north)
        return self._regions.contains(seen.to_pairs(self._years)[1])

    def __repr__(self) -> str:
        return f"VelocityRegions(m={len(self._stations)}, level={self.level:g})"


def _as_column(name: str, value: object) -> Float[np.ndarray, "*n"]:
    try:
        if value is None or np.iscomplexobj(value):  # type: ignore[arg-type]
            raise TypeError("it is None" if value is None else "it holds complex numbers")
        column = np.ma.filled(np.ma.array(value, dtype=np.float64), np.nan)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be real numbers: {error}") from None
    if column.ndim > 1 or not column.size:
        raise ValueError(f"{name} must hold one number a station, not the shape {column.shape}")
    wrong = ~np.isfinite(column) | ((column < 0) & name.startswith("sigma"))
    if wrong.any():
        row = int(np.argmax(wrong))
        raise ValueError(f"{name} is {column.flat[row]:g} in row {row}; mend or remove that row")
    return column
