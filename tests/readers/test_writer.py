import csv
import io

import numpy as np
import pytest
from numpy.testing import assert_allclose

from otsos._readers.forms import Coordinates
from otsos._readers.pairs import read_covariates
from otsos._readers.writer import format_csv, tabulate


def written(x, coordinates, numbers=None, identifiers=None):
    columns = tabulate({"p": x}, coordinates, numbers=numbers or {}, identifiers=identifiers or {})
    return list(csv.reader(io.StringIO(format_csv(columns))))


@pytest.mark.parametrize(
    ("header", "values"),
    [
        ("lon,lat", [-106.3, 12.5]),
        ("lon,lat", [253.7, -12.5]),
        ("lon_rad,lat_rad", [5.5, -0.25]),
        ("angle", [350.0]),
        ("angle_rad", [-2.0]),
        ("x1,x2,x3,x4", [0.5, -0.5, 0.5, 0.5]),
    ],
)
def test_output_is_in_the_coordinates_of_the_input(write, header, values):
    read = read_covariates(write(header + "\n" + ",".join(map(str, values))))
    assert_allclose(np.array(written(read.x, read.coordinates)[1], float), values, rtol=1e-13)


def test_layout_and_clashing_names():
    rows = written(
        np.array([[0.0, 1.0, 0.0]]),
        Coordinates("lonlat", "degrees"),
        numbers={"cell": np.array([3]), "radius": np.array([0.25])},
        identifiers={"cell": ["a"], "=name": ['b, "c"']},
    )
    assert rows == [
        ["cell_2", "'=name", "p_lon", "p_lat", "cell", "radius"],
        ["a", 'b, "c"', "90.0", "0.0", "3", "0.25"],
    ]


def test_identifiers_stay_text():
    risky = ["=1+1", "+1", "-1", "@A1", " =1", "007", "1e3", "1/2", "2001-07-04", "SEPT2", "true"]
    safe = ["EP012001", "São Tomé", "March", "", "'007"]
    texts = [*risky, *safe, "a;=1"]
    rows = written(np.ones((len(texts), 2)), Coordinates("vectors"), identifiers={"id": texts})
    assert [row[0] for row in rows[1:]] == [f"'{text}" for text in risky] + [*safe, "a;'=1"]
