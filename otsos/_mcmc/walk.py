"""A random walk for one cell's atom and potential, shaped by the points along its boundary.

An atom's step is long in the directions that change the costs of those points all alike, and the
potential follows their mean change. So the boundary pivots in place, and a step moves about the
same number of points whatever the size of the data set or of the patch that it covers.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, ScalarLike

from otsos._geometry import sphere
from otsos._geometry.linalg import cholesky, log_det_factor, matmul
from otsos._mcmc.metropolis import log_uniform, select
from otsos._mcmc.site import Cell, Outcome, Site, approximate_log_prior, soften
from otsos._model.logdensity import LogDensity
from otsos._model.params import Params
from otsos._transport.cost import cost

NUM_STEPS = 16
_LOG_IDLE_SHARE = -1.2
_MIN_PRECISION = 10.0  # Keeps an atom's steps to about a third of a radian.


class _Point(NamedTuple):
    atom: Float[Array, " d"]
    potential: Float[Array, ""]
    costs: Float[Array, " n"]
    log_likelihood: Float[Array, ""]


class _Survey(NamedTuple):
    """A point's approximate prior, and the proposal that starts from it."""

    log_prior: Float[Array, ""]
    scale: Float[Array, ""]  # Of the potential's step.
    factor: Float[Array, "d d"]  # Of the precision of the atom's step.
    root: Float[Array, "d d"]  # Turns standard normals into that step.
    boundary: Float[Array, " n"]  # Weights that sum to one.


def noise_shape(dim: int) -> tuple[int, int]:
    """Shape of the standard normals that `walk` uses."""
    return NUM_STEPS, dim + 6


def _survey(point: _Point, site: Site, model: LogDensity, step_size: ScalarLike) -> _Survey:
    costs = point.costs
    share, band = soften(costs - point.potential - site.envelope, model)
    width = band.sum()
    boundary = band * (1 / width)
    # The cost's gradient in the atom is the tangent part of -x times about this factor.
    rough = costs.astype(band.dtype)
    slopes = model.x_columns.astype(band.dtype) * ((1 + 0.13 * rough) / (1 - 0.2025 * rough))
    slopes -= jnp.sum(slopes * boundary, axis=1, keepdims=True)
    spread = jnp.sum(slopes[:, None] * slopes * boundary, axis=2).astype(costs.dtype)

    identity = jnp.eye(len(point.atom), dtype=costs.dtype)
    tangent = identity - jnp.outer(point.atom, point.atom)
    scale = step_size * model.omega / (1 + width)
    # The speck of the trace outweighs the rounding of single precision.
    floor = _MIN_PRECISION + 1e-5 * jnp.trace(spread) / scale**2
    factor = cholesky(matmul(matmul(tangent, spread), tangent) / scale**2 + floor * identity)
    inverse = jax.lax.linalg.triangular_solve(factor, identity, left_side=True, lower=True)
    return _Survey(
        log_prior=approximate_log_prior(share.mean(), width / len(costs), site, model),
        scale=scale,
        factor=factor,
        root=matmul(tangent, inverse.T),
        boundary=boundary,
    )


def _log_proposal(start: _Point, survey: _Survey, end: _Point, length: Array) -> Float[Array, ""]:
    tangent = end.atom / sphere.dot(end.atom, start.atom) - start.atom
    follow = jnp.sum(survey.boundary * (end.costs - start.costs))
    slip = (end.potential - start.potential - follow) / survey.scale
    squares = jnp.sum(sphere.matvec(survey.factor.T, tangent) ** 2) + slip**2
    # The factor acts on the atom's own direction too, where no step is taken.
    normal = jnp.log(sphere.norm(sphere.matvec(survey.factor.T, start.atom)))
    log_det = log_det_factor(survey.factor) - normal - jnp.log(survey.scale)
    return log_det - squares / (2 * length**2)


def walk(
    noise: Float[Array, "step _"],
    cell: Cell,
    site: Site,
    model: LogDensity,
    params: Params,
    step_size: ScalarLike,
) -> Outcome:
    """Take `NUM_STEPS` Metropolis steps, each of which passes over the points but not the cells.

    A step faces the likelihood first. Only if it passes are its prior and Hastings term computed.
    """
    own = params._replace(maps=cell.map[None], noise_offsets=cell.noise_offsets[None])
    gain = model.pointwise(own, jnp.zeros(1, int)) - model.pointwise(params, site.rival)
    gain = jnp.where(site.open, model.power * gain, 0)
    lengths = jnp.exp(noise[:, 0])
    likelihood_bars, prior_bars = log_uniform(noise[:, 1:3]), log_uniform(noise[:, 3:5])
    steps = lengths[:, None] * noise[:, 5:]

    def locate(atom: Array, potential: Array, costs: Array) -> _Point:
        inside = costs - potential < site.envelope
        return _Point(atom, potential, costs, jnp.sum(jnp.where(inside, gain, 0)))

    def next_to_pass(i: Array, point: _Point, survey: _Survey) -> tuple[Array, _Point, Array]:
        def propose(carry: tuple[Array, _Point, Array]) -> tuple[Array, _Point, Array]:
            i = carry[0]
            atom = sphere.normalize(point.atom + sphere.matvec(survey.root, steps[i, 1:]))
            costs = cost(model.x, atom)
            follow = jnp.sum(survey.boundary * (costs - point.costs))
            trial = locate(atom, point.potential + follow + survey.scale * steps[i, 0], costs)
            # An empty cell's steps all pass, and would take most of the time, so most are skipped.
            idle = (trial.log_likelihood == 0) & (point.log_likelihood == 0) & (model.power > 0)
            change = jnp.where(idle, _LOG_IDLE_SHARE, trial.log_likelihood - point.log_likelihood)
            return i + 1, trial, likelihood_bars[i] < change

        start = i, point, jnp.asarray(False)
        return jax.lax.while_loop(lambda carry: ~carry[2] & (carry[0] < NUM_STEPS), propose, start)

    def settle(carry: tuple) -> tuple:
        (i, trial, _), point, survey, accepted, first_log_prior = carry
        new, first, length = _survey(trial, site, model, step_size), i == 0, lengths[i - 1]
        log_ratio = (
            new.log_prior
            - survey.log_prior
            + _log_proposal(trial, new, point, length)
            - _log_proposal(point, survey, trial, length)
        )
        accept = first | (prior_bars[i - 1] < log_ratio)
        point, survey = select(accept, (trial, new), (point, survey))
        first_log_prior = jnp.where(first, new.log_prior, first_log_prior)
        return next_to_pass(i, point, survey), point, survey, accepted + accept, first_log_prior

    # The first pass only surveys the start, so the survey is compiled once and not twice.
    start, zero = locate(cell.atom, cell.potential, cell.costs), jnp.zeros_like(cell.potential)
    blank = _Survey(zero, zero, cell.map, cell.map, cell.costs.astype(jnp.float32))
    carry = (jnp.int32(0), start, jnp.asarray(True)), start, blank, zero - 1, zero
    _, point, survey, accepted, first_log_prior = jax.lax.while_loop(
        lambda carry: carry[0][2], settle, carry
    )
    moved = cell._replace(atom=point.atom, potential=point.potential, costs=point.costs)
    return Outcome(moved, params.maps, survey.log_prior - first_log_prior, accepted / NUM_STEPS)
