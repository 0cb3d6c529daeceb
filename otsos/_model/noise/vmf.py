"""The von Mises-Fisher law: density proportional to exp(kappa y.mean)."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from otsos._geometry import sphere
from otsos._model.noise import polar
from otsos._model.noise.base import NoiseLaw
from otsos._model.noise.bessel import log_scaled_bessel

# Below this concentration the closed form on S^2 loses its gradient to cancellation.
TAYLOR_SWITCH = 0.03


class VonMisesFisher(NoiseLaw):
    """Isotropic noise with Gaussian tails and no shape parameters."""

    name = "vmf"

    def log_kernel(
        self,
        y: Float[Array, "*#batch d"],
        mean: Float[Array, "*#batch d"],
        kappa: Float[Array, "*#batch"],
        shape: Float[Array, "*#batch s"],
        frame: Float[Array, "d d"],
    ) -> Float[Array, "*batch"]:
        return -kappa / 2 * sphere.squared_chord(y, mean)

    def log_peak(
        self, kappa: Float[Array, "*batch"], shape: Float[Array, "*batch s"], dim: int
    ) -> Float[Array, "*batch"]:
        if dim == 3:
            return _log_peak_s2(kappa)
        return -dim / 2 * math.log(2 * math.pi) - log_scaled_bessel(dim / 2 - 1, kappa)

    def sample(
        self,
        rng_key: PRNGKeyArray,
        mean: Float[Array, "*batch d"],
        kappa: Float[Array, "*#batch"],
        shape: Float[Array, "*#batch s"],
        frame: Float[Array, "d d"],
    ) -> Float[Array, "*batch d"]:
        angle_key, tangent_key = jax.random.split(rng_key)
        kappa = jnp.broadcast_to(jnp.asarray(kappa, mean.dtype), mean.shape[:-1])
        dim = mean.shape[-1]
        angle = _angle_s2(angle_key, kappa) if dim == 3 else _angle_wood(angle_key, kappa, dim)
        return polar.step(mean, polar.sample_tangent(tangent_key, mean), angle)

    def information(
        self, kappa: Float[Array, "*batch"], shape: Float[Array, "*batch s"], dim: int
    ) -> Float[Array, "*batch"]:
        # kappa E[y.mean], by a bound on the Bessel ratio that is tight at both ends.
        return kappa**2 / ((dim - 1) / 2 + jnp.sqrt(kappa**2 + (dim + 1) ** 2 / 4))


def _log_peak_s2(kappa: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
    small = kappa < TAYLOR_SWITCH
    low, high = jnp.where(small, kappa, 0), jnp.where(small, 1, kappa)
    taylor = low - low**2 / 6 + low**4 / 180 - low**6 / 2835
    closed = jnp.log(-2 * high / jnp.expm1(-2 * high))
    return jnp.where(small, taylor, closed) - sphere.log_area(3)


def _angle_s2(rng_key: PRNGKeyArray, kappa: Float[Array, "*batch"]) -> polar.Angle:
    """On S^2 the haversine is a truncated exponential, drawn by inversion."""
    rate = jnp.maximum(2 * kappa, 1e-20)
    uniform = jax.random.uniform(rng_key, kappa.shape, kappa.dtype)
    sin2 = jnp.minimum(-jnp.log1p(uniform * jnp.expm1(-rate)) / rate, 1)
    return polar.Angle(sin2, 1 - sin2)


def _angle_wood(rng_key: PRNGKeyArray, kappa: Float[Array, "*batch"], dim: int) -> polar.Angle:
    """Wood's rejection sampler, in a form that never subtracts from a cosine near 1."""
    shrink = (dim - 1) / (2 * kappa + jnp.sqrt(4 * kappa**2 + (dim - 1) ** 2))

    def propose(key: PRNGKeyArray) -> tuple[polar.Angle, Float[Array, "*batch"]]:
        # The haversine of a uniform direction has the beta law that is needed.
        point = sphere.sample_uniform(key, (*kappa.shape, dim), kappa.dtype)
        pole = jnp.eye(1, dim, dtype=kappa.dtype)[0]
        sin2 = shrink * sphere.squared_chord(point, pole) / 4
        cos2 = sphere.squared_chord(point, -pole) / 4
        total = sin2 + cos2
        gain = 2 * kappa * (shrink / (1 + shrink) - sin2 / total)
        return polar.Angle(sin2, cos2), gain + (dim - 1) * jnp.log((1 + shrink) / (2 * total))

    return polar.sample_by_rejection(rng_key, propose, kappa)


LAW = VonMisesFisher()
