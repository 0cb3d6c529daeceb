"""Move all atoms and potentials together, mostly in the directions that move no boundary.

Quite different atoms can cut the covariates alike. Where pairs leave no doubt of their cells, those
geometries lie along a narrow, curved valley, which visits to single cells cannot follow.

Target: the posterior of the atoms and potentials given all else. Its density is the likelihood L
times the prior: Dirichlet(p) |dp / dpsi|, where p are the weights that the potentials psi give, or
zero if two atoms are too close. Nothing depends on the potentials' mean, which is reset to 0.

Proposal: a step u holds a vector and a level l_j for each cell. It is normal around 0 with
precision P = G / h^2 + I / s^2, where u' G u is the mean square distance by which the step would
move the present boundaries, to first order. The lengths h and s are drawn afresh, whatever the
state. With v_j the vector's part tangent to z_j,

    z_j' = exp(z_j, v_j),    psi_j' = psi_j + l_j + a_j(z_j') - a_j(z_j),

where a_j(z) is the mean cost from z to the points along cell j's present boundary. That shear has
Jacobian 1, and the exponential map's is the same both ways. Let u' be the step back, with the same
radial parts, under the new state's a_j and P'. The step must pass two tests, whose ratios are

    L' / L    and    prior' N(u'; 0, P'^-1) / (prior N(u; 0, P^-1)).

Most steps fail the first, which is the cheaper; so does any that passes an atom's antipode. A call
makes up to 32 steps: many if the maps alone tell each pair's cell, which no step changes.

References: Livingstone (2021), Mathematics 9, 341, for the proposal; Banterle, Grazian, Lee and
Robert (2019), Foundations of Data Science 1, 103, for the two tests.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from blackjax.base import SamplingAlgorithm
from jaxtyping import Array, Float, PRNGKeyArray, ScalarLike

from otsos._geometry import sphere
from otsos._geometry.linalg import cholesky, log_det_factor, solve_factor
from otsos._mcmc.metropolis import draw, normal, select, uniform
from otsos._mcmc.move import Info, Tuning, as_algorithm, move, report
from otsos._model.logdensity import LogDensity
from otsos._model.params import Params
from otsos._transport.cost import ABSENT, cell_scores, cost_matrix, lowest
from otsos._transport.weights import center

_MOST_STEPS = 32
_MAX_POINTS = 2048  # For G and the a_j, which only shape the proposal.
_BAND = 0.06  # The half-width of the band of points along a boundary, in radii of the covariates.
_REACH = 0.06  # The median of s at a step size of 1. Long steps leave the valley, as it curves.


class _Point(NamedTuple):
    params: Params
    log_likelihood: Float[Array, ""]
    log_prior: Float[Array, ""]
    costs: Float[Array, "k m"]
    band: Float[Array, "k m"]  # The weights in a_j.
    root: Float[Array, "p p"]  # The Cholesky factor of P.


def _boundaries(
    x: Float[Array, "m d"], params: Params, costs: Float[Array, "k m"], width: Float[Array, ""]
) -> tuple[Float[Array, "k m"], Float[Array, "p p"]]:
    """The weights in a_j, and G. Each point stands for the boundary of its two best cells."""
    atoms, slots = params.atoms, jnp.arange(len(costs))[:, None]
    scores, speck = cell_scores(costs, params.potentials, params.active), jnp.finfo(x.dtype).eps
    best, first = lowest(scores)
    next_best, second = lowest(jnp.where(slots == first, 2 * ABSENT, scores))
    sides = (slots == first).astype(x.dtype) - (slots == second)
    cosines = sphere.dot(x, atoms[:, None])
    angle_over_sine = jnp.sqrt((2 * costs + speck) / (jnp.abs(1 - cosines**2) + speck))
    # A cost's gradients in the point and in the atom, with their signs reversed.
    to_atom = angle_over_sine[:, None] * (atoms[..., None] - cosines[:, None] * x.T)
    to_point = angle_over_sine[:, None] * (x.T - cosines[:, None] * atoms[..., None])
    steepness = jnp.sum(jnp.sum(sides[:, None] * to_atom, axis=0) ** 2, axis=0) + speck
    nearness = 1 / (1 + (next_best - best) ** 2 / (steepness * width**2)) ** 3
    nearness /= nearness.sum() + speck
    band = jnp.abs(sides) * nearness
    band /= band.sum(axis=1, keepdims=True) + speck
    turns = to_point - jnp.sum(band[:, None] * to_point, axis=2, keepdims=True)
    slopes = jnp.concatenate([turns, jnp.ones_like(turns[:, :1])], axis=1)
    slopes = (slopes * (sides * jnp.sqrt(nearness / steepness))[:, None]).reshape(-1, len(x))
    return band, jnp.matmul(slopes, slopes.T, precision="highest")


def _log_proposal(start: _Point, u: Float[Array, "k d+1"]) -> Float[Array, ""]:
    whitened = jnp.sum(u.reshape(-1, 1) * start.root, axis=0)
    return log_det_factor(start.root) - jnp.sum(whitened**2) / 2


def _shear(start: _Point, costs: Float[Array, "k m"]) -> Float[Array, " k"]:
    return jnp.sum(start.band * (costs - start.costs), axis=1)


def _sharpness(model: LogDensity, params: Params) -> Float[Array, ""]:
    """Near 1 if the maps alone tell each pair's cell, and else near 0. No step changes it."""
    cells = jnp.arange(len(params.active))[:, None]
    odds = jax.nn.softmax(model.pointwise(params, cells), axis=0, where=params.active[:, None])
    certainty = jnp.mean(odds.max(axis=0), where=model.counted > 0)
    return jnp.clip(jnp.nan_to_num(certainty) ** 6, 1e-3, 1)


@move("glide", Tuning(0.3, target=0.22, largest=100), proposals=1)
def joint_glide(logdensity: LogDensity, step_size: ScalarLike = 0.3) -> SamplingAlgorithm:
    """Move all atoms and potentials together, between geometries that cut the covariates alike.

    It solves no transport, and pays where noise is low. `step_size` is about the number of points
    that a proposal moves across a boundary.
    """
    model, n = logdensity, logdensity.x_columns.shape[1]
    stride, radius = -(-n // _MAX_POINTS), sphere.patch_radius(model.x)
    sample = model.map_pairs(lambda columns: columns[:, ::stride])

    def update(rng_key: PRNGKeyArray, params: Params) -> tuple[Params, Info]:
        (k, dim), dtype, active = params.atoms.shape, params.atoms.dtype, params.active
        if k == 1:
            return params, report(jnp.zeros((), dtype))
        length_key, step_key = jax.random.split(rng_key)
        lengths = jnp.exp(jax.random.normal(length_key, (2,), dtype) / 2)
        h, s = step_size * radius / n * lengths[0], _REACH * step_size**0.5 * lengths[1]

        def log_likelihood(params: Params, costs: Array) -> Array:
            cells = lowest(cell_scores(costs, params.potentials, active))[1]
            return model.power * model.pointwise(params, cells).sum()

        def locate(params: Params, costs: Array, log_likelihood: Array) -> _Point:
            scores = cell_scores(costs, params.potentials, active)
            params, log_prior = model.weigh(params, scores, same_k=True)
            costs = costs[:, ::stride]
            band, stiffness = _boundaries(sample.x, params, costs, _BAND * radius)
            root = cholesky(stiffness / h**2 + jnp.eye(len(stiffness), dtype=dtype) / s**2)
            return _Point(params, log_likelihood, log_prior, costs, band, root)

        def step(i: Array, carry: tuple[_Point, Array]) -> tuple[_Point, Array]:
            (old, count), draws = carry, {name: rows[i] for name, rows in all_draws.items()}
            u = solve_factor(old.root, draws["u"], transpose=True).reshape(k, -1)
            u = jnp.where(active[:, None], u, 0)
            v, levels = sphere.project(old.params.atoms, u[:, :-1]), u[:, -1]
            atoms = select(active, sphere.exp_map(old.params.atoms, v), old.params.atoms)
            costs = cost_matrix(model.x, atoms)
            change = levels + _shear(old, costs[:, ::stride])
            potentials = center(old.params.potentials + change, active)
            moved = old.params._replace(atoms=atoms, potentials=potentials)
            value, thresholds = log_likelihood(moved, costs), jnp.log(draws["accept"])

            def second_test() -> tuple[_Point, Array]:
                new = locate(moved, costs, value)
                radial = sphere.dot(u[:, :-1], old.params.atoms)[:, None] * atoms
                back = sphere.log_map(atoms, old.params.atoms) + radial
                back = jnp.c_[back, -change - _shear(new, old.costs)]
                log_ratio = _log_proposal(new, back) - _log_proposal(old, u)
                accept = thresholds[1] < new.log_prior - old.log_prior + log_ratio
                return select(accept, new, old), count + accept

            passed = (thresholds[0] < value - old.log_likelihood) & (sphere.norm(v).max() < jnp.pi)
            return jax.lax.cond(passed, second_test, lambda: carry)

        laws = {"u": normal(k * (dim + 1)), "accept": uniform(2)}
        all_draws = draw(step_key, dtype, (_MOST_STEPS,), **laws)
        num_steps = jnp.ceil(_MOST_STEPS / stride * _sharpness(sample, params)).astype(int)
        costs = cost_matrix(model.x, params.atoms)
        start = locate(params, costs, log_likelihood(params, costs))
        end, accepted = jax.lax.fori_loop(0, num_steps, step, (start, jnp.zeros((), dtype)))
        return end.params, report(accepted / num_steps)

    return as_algorithm(logdensity, update)
