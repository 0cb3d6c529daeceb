"""What every log-density holds: the data, the prior, and the parts of the model."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, Self, TypeVar

import jax
import numpy as np
from jaxtyping import Array, Float

from otsos._geometry.arrays import Leaf
from otsos._model.local import LocalMap
from otsos._model.noise import NoiseLaw
from otsos._model.params import Params
from otsos._model.prior import Hyperparameters

Kind = TypeVar("Kind")
_FEWEST_ROWS, _MOST_PADDED = 64, 2048


def padded_size(n: int) -> int:
    """Four sizes an octave, so that other data of about this size compile nothing."""
    step = 2 ** max((n - 1).bit_length() - 3, 0)
    return max(n + -n % step, _FEWEST_ROWS) if n <= _MOST_PADDED else n


def pad_pairs(columns: Float[Leaf, "a n"], fill: float | None = None) -> Float[Leaf, "a size"]:
    """The columns, and then up to `padded_size` either copies of them or the value `fill`."""
    columns, n = np.asarray(columns), columns.shape[1]
    widths = (0, 0), (0, padded_size(n) - n)
    if fill is None:
        return np.pad(columns, widths, "wrap")
    return np.pad(columns, widths, constant_values=fill)


@dataclasses.dataclass(frozen=True)
class Problem:
    """The fields that all models share, and what the sampler's loop asks of one.

    A position is any pytree that the model's moves understand.
    """

    has_divergences: ClassVar[bool] = False  # Whether its moves follow paths that can diverge.
    is_dense: ClassVar[bool] = False  # Whether they multiply large matrices.

    # Coordinates come first in memory, so that loops over the points vectorise.
    x_columns: Float[Leaf, "d n"]
    y_columns: Float[Leaf, "d n"]
    sigma_columns: Float[Leaf, "a n"] | None  # Known standard errors.
    frame: Float[Array, "d d"]
    omega: Float[Array, ""]  # Zero if it is inferred.
    power: Float[Array, ""]  # Of the likelihood: 1 for the posterior, 0 for the prior.
    prior: Hyperparameters
    local: LocalMap = dataclasses.field(metadata={"static": True})
    noise: NoiseLaw
    # If there are features, their columns, and which belong to each. See `features.py`.
    z_columns: Float[Leaf, "c n"] | None = dataclasses.field(default=None, kw_only=True)
    grouping: Float[Leaf, "f c"] | None = dataclasses.field(default=None, kw_only=True)

    @property
    def x(self) -> Float[Array, "n d"]:
        return self.x_columns.T

    @property
    def y(self) -> Float[Array, "n d"]:
        return self.y_columns.T

    @property
    def z(self) -> Float[Array, "n c"] | None:
        return None if self.z_columns is None else self.z_columns.T

    @property
    def sigma(self) -> Float[Array, "n a"] | None:
        return None if self.sigma_columns is None else self.sigma_columns.T

    def log_likelihood(self, position: Any) -> Float[Array, ""]:
        """Log-likelihood of all pairs."""
        raise NotImplementedError

    def begin(self, position: Any) -> Any:
        """The position with any fields that follow from its others filled in, to start a chain."""
        return position

    def record(
        self, position: Any
    ) -> tuple[Params, Float[Array, ""] | None, dict[str, Array] | None]:
        """What a draw keeps: its parameters, omega if cells are soft, and further named arrays."""
        raise NotImplementedError

    def as_kind(self, kind: type[Kind], **more: Any) -> Kind:
        """A subclass with these fields, and `more`."""
        return kind(**vars(self) | more)

    def map_pairs(self, function: Callable[[Any], Any]) -> Self:
        """The same problem, with `function` applied to each array whose last axis is the pairs."""
        names = [name for name in vars(self) if name.endswith("_columns")]
        columns = {name: jax.tree.map(function, getattr(self, name)) for name in names}
        return dataclasses.replace(self, **columns)


@dataclasses.dataclass(frozen=True)
class PaddedProblem(Problem):
    """One whose arrays may end in copies of its pairs, which carry no weight."""

    counted_columns: Float[Leaf, "1 n"] | None = dataclasses.field(default=None, kw_only=True)

    @property
    def counted(self) -> Float[Leaf, " n"]:
        """One for each pair, and zero for padding."""
        if self.counted_columns is None:  # Broadcast, so that no program holds n ones.
            return np.broadcast_to(np.ones((), self.omega.dtype), self.x_columns.shape[1])
        return self.counted_columns[0]

    def padded(self, size: int) -> Self:
        """The same density with `size` rows, so that it shares what is compiled for that size."""
        rows, n = np.arange(size), self.x_columns.shape[1]
        padded = self.map_pairs(lambda columns: np.asarray(columns)[:, rows % n])
        return jax.device_put(dataclasses.replace(padded, counted_columns=1.0 * (rows < n)[None]))

    def unpadded(self) -> Self:
        """Inverse of `padded`."""
        n = int(np.sum(jax.device_get(self).counted))
        pairs = self.map_pairs(lambda columns: np.asarray(columns)[:, :n])
        return dataclasses.replace(pairs, counted_columns=None)
