"""Quaternions: the column of the scalar part, and the signs.

q and -q are one rotation, but opposite points of the sphere.
"""

import re

import numpy as np
from jaxtyping import Float

from otsos._readers.options import Options, option
from otsos._readers.pairs.columns import Columns
from otsos._readers.pairs.result import Pairs
from otsos._readers.tables.cells import parse_column
from otsos._readers.tables.table import Table, count

_SCALAR_PARTS = ("w", "s", "r", "0", "4", "scalar", "real")
_DIFFER_IN_ONE_PLACE = re.compile(r"(\w{0,40})\w(\w{0,40}) \1\w\2 \1\w\2")
_FEWEST_PAIRS = 6  # With fewer, some map matches nearly any signs.
_OPPOSITE = -0.8


def with_scalar_part(table: Table, columns: Columns) -> Columns:
    """Put a quaternion's scalar part first, where its vector part alone was found by name."""
    if columns.listed or (index := scalar_part(table, columns)) is None:
        return columns
    return columns._replace(indices=(index, *columns.indices))


def scalar_part(table: Table, columns: Columns) -> int | None:
    """Find a fourth column, named like the three, that brings their lengths nearer to 1."""
    if columns.kind != "vectors" or len(columns.indices) != 3:
        return None
    names = _DIFFER_IN_ONE_PLACE.fullmatch(" ".join(table.keys[i] for i in columns.indices))
    if names is None:
        return None
    for part in _SCALAR_PARTS:
        for index in table.matches(f"{names[1]}{part}{names[2]}")[:1]:
            numbers = np.array([parse_column(table.column(i)) for i in (index, *columns.indices)])
            squares = numbers[:, (np.abs(numbers) <= 2).all(axis=0)] ** 2
            shortfall = 1 - squares[1:].sum(axis=0)
            nearer = np.abs(shortfall - squares[0]).sum() < np.abs(shortfall).sum() / 2
            if nearer and index not in columns.indices:
                return index
    return None


def check_signs(table: Table, pairs: Pairs, options: Options) -> None:
    """Align the responses' signs, in place, if the user asks; if not, warn where they need it."""
    if (dim := pairs.x.shape[1]) != 4:
        if options.align_signs:
            raise table.error(f"{option('align_signs')} is for quaternions, not {dim} components")
        return
    known = np.flatnonzero(~np.isnan(pairs.y[:, 0]))
    cosines = _cosines(pairs.x[known], pairs.y[known])
    flipped = known[cosines < 0]
    # Responses that merely fit badly are not near the opposite.
    is_clear = len(known) >= _FEWEST_PAIRS and np.sum(cosines < _OPPOSITE) > len(flipped) / 2
    if options.align_signs:
        pairs.y[flipped] *= -1
        table.notes.append(f"changed the sign of {count(len(flipped), 'response')}")
    elif is_clear and not options.fitted.get("align_signs"):
        table.cautions.append(
            f"{len(flipped)} of {len(known)} responses look like -q where the rest have q; if "
            f"these are quaternions, align them with {option('align_signs', True)}"
        )


def _cosines(x: Float[np.ndarray, "n 4"], y: Float[np.ndarray, "n 4"]) -> Float[np.ndarray, " n"]:
    """The cosine between each response and one orthogonal map that fits them all up to sign."""
    # If y = s R x, the product of two rows of these outer products has the sign of their two s.
    # So the leading singular vector holds every s, however large the rotation R is.
    products = np.einsum("ni,nj->nij", y, x).reshape(len(x), -1)
    cosines = products @ np.linalg.eigh(products.T @ products)[1][:, -1]
    for _ in range(3):
        left, _, right = np.linalg.svd((np.sign(cosines) @ products).reshape(4, 4))
        cosines = products @ (left @ right).ravel()
    return cosines if np.sign(cosines).sum() + np.sign(cosines[0]) / 2 >= 0 else -cosines
