import dataclasses
import json

import numpy as np
import pytest
from matplotlib import pyplot

import otsos
from otsos import geodesy


@pytest.fixture
def calls(fault, monkeypatch):
    """Record the calls of `autofit` and `fit`, which then return at once."""
    recorded = {}

    def recorder(name):
        def record(x, y, **keywords):
            recorded[name] = {"x": x, "y": y, **keywords}
            return fault.posterior

        return record

    for name in ("autofit", "fit"):
        monkeypatch.setitem(vars(otsos), name, recorder(name))
    return recorded


def test_the_tolerance_and_the_errors_reach_the_fit_in_radians(fault, calls):
    field = geodesy.Velocities(**fault.field._columns, sigma_east=0.5, sigma_north=0.25)
    model = geodesy.fit_blocks(field, tolerance=2.0, key=7)
    call, radian = calls["fit"], 6371e6 / model.years
    assert (call["smooth"], call["key"]) == (True, 7)
    assert radian * np.sqrt(2 * call["prior"].kappa_gamma[1]) == pytest.approx(2.0)
    np.testing.assert_allclose(radian * call["sigma"][0], [0.5, 0.25])
    moved = otsos.geodesic_distance(call["x"], call["y"])
    np.testing.assert_allclose(radian * moved, np.hypot(field.east, field.north), rtol=1e-9)


def test_released_choices_of_model_still_reach_a_fit(fault, calls):
    geodesy.fit_blocks(fault.field, partition="blend", max_k=3)
    assert calls["autofit"]["partition"] == "blend"
    for options in ({"partition": "hard"}, {"outliers": True}):
        geodesy.fit_blocks(fault.field, **options)
        assert (calls["fit"]["partition"], calls.pop("fit")["prior"].maps) == ("hard", "centred")
    geodesy.fit_blocks(fault.field, effort="thorough")
    assert "thin" not in calls["fit"]


@pytest.mark.parametrize("km", [2, 6, 20, 500])
@pytest.mark.parametrize("among_others", [False, True])
def test_a_small_fast_block_hardly_turns_in_the_pairs(fault, calls, km, among_others):
    u, v = np.random.default_rng(0).uniform(-1, 1, (2, 40))
    half = np.degrees(km / 2 / 6371)
    columns = {"lon": half * u, "lat": half * v, "east": -10 * v, "north": 10 * u}
    if among_others:
        columns = {n: np.append(own, fault.field._columns[n]) for n, own in columns.items()}
    assert geodesy.fit_blocks(geodesy.Velocities(**columns)).years * 10 / (5e5 * km) < 0.02


def polygons(*boxes):
    """A FeatureCollection of (name, west, east, south, north)."""
    return {
        "type": "FeatureCollection",
        "features": [
            {
                "properties": {"name": name},
                "geometry": {
                    "type": "Polygon",
                    "coordinates": [[[w, s], [e, s], [e, n], [w, n], [w, s]]],
                },
            }
            for name, w, e, s, n in boxes
        ],
    }


def test_known_blocks_come_as_names_a_column_or_polygons(fault, calls, tmp_path):
    names = np.where(fault.field.lat > 0, "N", "S")
    field = geodesy.Velocities(**fault.field._columns, _others={"plate": names})
    shapes = polygons(("N", 350, 370, 0, 9), ("S", -9, 9, -9, 0))
    (tmp_path / "known.json").write_text(json.dumps(shapes))
    for blocks in (list(names), "plate", shapes, tmp_path / "known.json"):
        geodesy.fit_blocks(field, blocks=blocks)
        np.testing.assert_array_equal(calls.pop("fit")["cells"], names)


def test_bad_arguments_are_refused(fault):
    for field, options, error, message in [
        (fault.field, {"tolerance": 0}, ValueError, "tolerance must be above 0"),
        (fault.field, {"tolerance": 1e-300}, ValueError, "lost in rounding"),
        (fault.field, {"partition": "mixture"}, ValueError, "one of 'hard', 'blend'"),
        (fault.field, {"prior": otsos.Prior()}, TypeError, "sets prior itself"),
        (fault.field, {"blocks": ["A"]}, ValueError, "must name each of 200"),
        (fault.field, {"blocks": ["A"] * 199 + [None]}, ValueError, "S199 .* has no block"),
        (fault.field, {"blocks": "plate"}, ValueError, "a file or a column"),
        (fault.field, {"blocks": {"features": [{}]}}, ValueError, "feature 1 of the blocks"),
        (fault.field, {"blocks": polygons(("N", -9, 9, 0, 9))}, ValueError, "in no polygon"),
        (
            fault.field,
            {"blocks": polygons(*[(n, -9, 9, -9, 9) for n in "AB"])},
            ValueError,
            "A and B",
        ),
        (fault.field, {"blocks": "plate", "partition": "hard"}, ValueError, "leave out partition"),
        (fault.field[:2], {}, ValueError, "at least 3 stations"),
        ("stations.vel", {}, TypeError, "read_velocities"),
    ]:
        with pytest.raises(error, match=message):
            geodesy.fit_blocks(field, **options)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::otsos.ConvergenceWarning")
def test_a_real_fit_of_known_blocks_that_strain(tmp_path):
    """At 70 N, where the sphere's terms are large: a step of 20 mm/yr, in a field of waves."""

    def waves(lon, lat):
        return 50 + 5 * np.array([np.sin(0.3 * lon + 0.2 * lat), np.cos(0.2 * lon - 0.4 * lat)])

    rng = np.random.default_rng(0)
    lon, lat = rng.uniform([174, 68], [186, 72], (128, 2)).T
    turn = 20 / np.cos(np.radians(70)) * np.cos(np.radians(lat)) * (lat > 70)  # About the axis.
    east, north = waves(lon, lat) + np.outer([1, 0], turn) + rng.normal(0, 0.05, (2, 128))
    field = geodesy.Velocities(
        lon=lon, lat=lat, east=east, north=north, sigma_east=0.05, sigma_north=0.05
    )
    known = polygons(("North", 170, 190, 70, 75), ("South", 170, 190, 65, 70))
    short = {"num_chains": 2, "num_warmup": 60, "num_draws": 40, "thin": 1, "progress": False}
    geodesy.fit_blocks(field, blocks=known, **short).save(tmp_path / "known.nc")
    model = geodesy.load(tmp_path / "known.nc")

    assert set(model.poles("South").index) == set(model.to_frame().block) == {"North", "South"}
    assert model.blocks(lon=179, lat=[70.001, 69.999]).tolist() == ["North", "South"]
    assert -np.diff(model.velocity(lon=179, lat=[70.001, 69.999]).east) == pytest.approx(
        20, abs=0.3
    )
    (row,) = model.slip_along(lon=np.arange(176, 185), lat=70).itertuples()
    assert (row.first, row.second) == ("North", "South")
    assert row.right_lateral_low < 20 < row.right_lateral_high
    assert row.right_lateral_high - row.right_lateral_low > 2  # The noise alone would give 0.1.

    # With no polygons the boundary zigzags between stations, but the slip must be the same.
    (by_station,) = dataclasses.replace(model, _polygons=None).slip_rates().itertuples()
    assert by_station.right_lateral == pytest.approx(row.right_lateral, rel=0.03)

    grid = model.strain_grid((176, 184, 68.7, 69.7), step=1)
    found = grid.to_dataframe().reset_index()
    lon, lat, step = found.lon, found.lat, 1e-5
    here, phi = waves(lon, lat), np.radians(lat.to_numpy())
    eastward = (waves(lon + step, lat) - here) / np.radians(step) / np.cos(phi) / 6.371
    northward = (waves(lon, lat + step) - here) / np.radians(step) / 6.371
    bend = here * np.tan(phi) / 6.371  # About 20 nanostrain a year.
    truth = {
        "exx": eastward[0] - bend[1],
        "eyy": northward[1],
        "exy": (eastward[1] + northward[0] + bend[0]) / 2,
        "rotation": (eastward[1] - northward[0] + bend[0]) / 2,
    }
    for name, values in truth.items():
        errors = np.abs(found[name] - values)
        assert (errors < 4 * found[f"sigma_{name}"]).all()
        assert errors.mean() < bend.min() / 4  # Leaving that term out adds it, or half of it.
    axis = np.array([np.sin(np.radians(found.azimuth)), np.cos(np.radians(found.azimuth))])
    tensor = np.array([[found.exx, found.exy], [found.exy, found.eyy]])
    np.testing.assert_allclose(np.einsum("abn,bn->an", tensor, axis), found.e1.to_numpy() * axis)
    np.testing.assert_allclose(found.e1 - found.e2, 2 * found.max_shear)
    assert (grid.exx.dims, grid.exx.units) == (("lat", "lon"), "nanostrain/yr")
    ax = model.plot(show="strain")
    (bars,) = (layer for layer in ax.collections if layer.get_gid() == "axes")
    greatest, least = np.split(bars.U + 1j * bars.V, 2)
    assert np.median(np.abs(np.cos(np.angle(greatest / least)))) < 0.05  # At right angles.
    pyplot.close(ax.figure)
