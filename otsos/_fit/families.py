"""The families of models. Each says once, in a `Family`, all that fitting must know about it."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from otsos import kernels
from otsos._backend.parallel import MapPairs
from otsos._fit import inits, smooth
from otsos._fit.effort import DEFAULT_DRAWS, Goal
from otsos._fit.samplers import PAPER, PUBLIC_NAMES, UNTEMPERED, allows_padding, listed_moves
from otsos._mcmc.field.moves import collapsed_field, given_field
from otsos._mcmc.moves.tempering import fast_tempering
from otsos._mcmc.sweep import Sampler
from otsos._model.build import check_soft_prior
from otsos._model.effects import FeaturePosition, with_effects
from otsos._model.features import grouping
from otsos._model.field.density import FieldPosition
from otsos._model.local import LOCAL_MAPS
from otsos._model.params import Params
from otsos._model.partitions.base import OMEGA_RADII
from otsos._model.partitions.laws import PAPER_OMEGA
from otsos._model.problem import PaddedProblem, padded_size
from otsos._model.soft import Position
from otsos._posterior.density import field_model_of, model_of
from otsos._posterior.records import Fit, Settings
from otsos._search.field_start import find_field_start
from otsos._search.soft_start import allows_single, find_soft_start
from otsos._search.start import adopt_start, find_start

# The ladder makes a sweep about five times as costly, and more so with large maps.
_MAX_TEMPERED_PAIRS = 5000
_MAX_TEMPERED_COORDINATES = 8


@dataclasses.dataclass(frozen=True, kw_only=True)
class Family:
    """Models that share a position, a search and a sampler.

    Below, `model` is the result of `logdensity`, and `capacity` the number of cells to compile for.
    """

    name: str  # As messages put it.

    # (fit, pairs to compile for): arrays that are chosen once, and saved with the fit.
    constants: Callable[[Fit, int], dict[str, np.ndarray]] = lambda fit, size: fit._constants
    logdensity: Callable[[Fit], Any]  # A `Problem`. The fit may have no draws yet.
    check: Callable[[Settings], None]  # Raises ValueError for settings that it cannot honour.
    # For omega="auto", from the covariates' radius, or None if they are all equal.
    default_omega: Callable[[float | None], float]
    infers_omega: bool = False  # The default is then its prior median.
    samples_k: bool  # If not, k="infer" is chosen by cross-validation before the fit.
    pads: bool  # Whether `capacity` may be above k.
    warns_of_idle_cells: bool  # Whether a cell that holds no pairs is of no use.

    position: Any  # The NamedTuple of arrays that the moves update.
    blank_position: Callable[[Fit, int], Any]  # (fit, capacity): one of the right shapes.
    search: Callable[[np.random.Generator, Any, Settings, int], Any]  # (.., model, .., capacity)
    check_init: Callable[[inits.Init, Settings, int], list[Any]]  # (.., dim): the user's starts.
    adopt: Callable[[np.random.Generator, Any, Any, int], Any]  # (.., start, model, capacity)

    samplers: Mapping[str, Sampler]  # By their values of `sampler=`, among them "auto".
    public_moves: Sampler  # Those of `otsos.kernels` that a user may list.
    tempered: Callable[[Fit], Sampler] = lambda fit: ()  # What "auto" turns to if chains are slow.
    goal: Goal

    # (n, dim, k, a map's coordinates): how many numbers a running chain holds, beyond the data,
    # for the pairs and for the rest.
    working_numbers: Callable[[int, int, int, int], tuple[float, float]]
    # (model, a start, or None before there is one): whether float32 will do for the pairs.
    allows_single: Callable[[Any, Any], bool] = lambda model, start: False
    map_pairs: MapPairs | None = None  # If devices may divide the pairs among them.

    def check_moves(self, sampler_name: str, own: Sampler) -> None:
        """Refuse a result of `check_sampler` that is meant for another family."""
        if not own and sampler_name not in self.samplers:
            raise ValueError(f'sampler="{sampler_name}" cannot sample {self.name}; leave it out')
        if unfit := [move for move in own if move in PUBLIC_NAMES.keys() - self.public_moves]:
            known = ", ".join(PUBLIC_NAMES[move] for move in self.public_moves)
            raise ValueError(
                f"kernels.{PUBLIC_NAMES[unfit[0]]} cannot sample {self.name}; "
                + (f"choose from {known}" if known else "leave out sampler")
            )

    def tempered_moves(self, fit: Fit) -> Sampler:
        """The fit's moves once it tempers; none if it never does."""
        return self.tempered(fit) if fit.settings.sampler == "auto" else ()

    def moves(self, fit: Fit, own: Sampler, tempered: bool) -> Sampler:
        """The moves of the fit's sweep."""
        if tempered and (moves := self.tempered_moves(fit)):
            return moves
        return own or self.samplers.get(fit.settings.sampler) or listed_moves(fit.settings.sampler)


def _check_hard(settings: Settings) -> None:
    if settings.features:
        raise ValueError(
            'the paper\'s hard cells take no features; use smooth=True, partition="mixture" or '
            'partition="blend", or let autofit choose'
        )
    if settings.response_shape is not None:
        others = ' or partition="mixture"' * (settings.response == "direction")
        raise ValueError(
            f"the paper's hard cells need x and y on the same sphere; use smooth=True{others}"
        )
    if settings.infer_k and settings.sampler == "sinkhorn":
        raise ValueError("sampler='sinkhorn' has no move that changes k; pass a number for k")


def _check_soft(settings: Settings) -> None:
    name = f'partition="{settings.partition}"'
    if settings.response != "direction":
        raise ValueError(f'{name} cannot go with response="{settings.response}"; use smooth=True')
    check_soft_prior(settings.prior, name, k_is_given=not settings.infer_k)


def _padded_model(fit: Fit) -> PaddedProblem:
    model, n = model_of(fit), len(fit.x)
    return model.padded(padded_size(n)) if allows_padding(fit.settings.sampler) else model


def _with_ladder(fit: Fit) -> Sampler:
    settings, (n, dim) = fit.settings, fit.x.shape
    size = LOCAL_MAPS[settings.local].num_coordinates(dim)
    if settings.k == 1 or n > _MAX_TEMPERED_PAIRS or size > _MAX_TEMPERED_COORDINATES:
        return ()
    coarse = settings.omega >= 1e-3 and settings.prior.concentration >= 0.2
    return (fast_tempering if coarse else kernels.tempering, *UNTEMPERED)


HARD = Family(
    name="hard cells",
    logdensity=_padded_model,
    check=_check_hard,
    default_omega=lambda radius: min(PAPER_OMEGA, radius / 10) if radius else PAPER_OMEGA,
    samples_k=True,
    pads=True,
    warns_of_idle_cells=True,
    position=Params,
    blank_position=lambda fit, k: inits.blank_params(fit.settings, fit.x.shape[1], k),
    search=lambda rng, model, settings, capacity: find_start(
        rng, model.unpadded(), settings.k, capacity, settings.local_noise
    ),
    check_init=inits.as_params,
    adopt=lambda rng, start, model, capacity: adopt_start(rng, start, model.unpadded(), capacity),
    samplers={"auto": UNTEMPERED, "sinkhorn": PAPER},
    public_moves=tuple(dict.fromkeys([*UNTEMPERED, kernels.tempering, *PAPER])),
    tempered=_with_ladder,
    goal=Goal(draws=DEFAULT_DRAWS, typical=125, slow=45, efficiency=1 / 3, hopeless=0),
    working_numbers=lambda n, dim, k, size: (6 * n * k, 0),
)

SOFT = Family(
    name="soft cells",
    logdensity=_padded_model,
    check=_check_soft,
    default_omega=lambda radius: OMEGA_RADII * (radius or 1),
    infers_omega=True,
    samples_k=False,
    pads=False,
    warns_of_idle_cells=False,
    position=Position,
    blank_position=lambda fit, k: inits.blank_position(fit.settings, fit.x.shape[1], k),
    search=lambda rng, model, settings, _: find_soft_start(
        rng, model, settings.k, settings.local_noise
    ),
    check_init=inits.as_draws_or_positions,
    adopt=lambda _, start, model, __: (
        start if isinstance(start, Position) else model.unconstrain(start.params, start.omega)
    ),
    samplers={"auto": (kernels.nuts,)},
    public_moves=(kernels.nuts,),
    # NUTS seldom leaves the mode that it starts in. Within one its draws are so nearly independent
    # that it pays to thin little: on the cyclones 1,200 sweeps thinned by 4 are worth about 260.
    goal=Goal(draws=500, typical=350, slow=200, efficiency=1 / 3, hopeless=8),
    # The second is for the metric of NUTS.
    working_numbers=lambda n, dim, k, size: (
        (12 + 3 * dim) * n * k,
        12 * (k * (size + dim + 2)) ** 2,
    ),
    allows_single=allows_single,
    map_pairs=lambda model, function: dataclasses.replace(model, in_blocks=False).map_pairs(
        function
    ),
)

SOFT_WITH_FEATURES = dataclasses.replace(
    SOFT,
    position=FeaturePosition,
    blank_position=lambda fit, k: with_effects(
        SOFT.blank_position(fit, k), grouping(fit.settings.features), fit._space.dim
    ),
)

SMOOTH = Family(
    name="a smooth field",
    constants=smooth.constants_for,
    logdensity=field_model_of,
    check=smooth.check_settings,
    default_omega=HARD.default_omega,
    samples_k=True,
    pads=False,
    warns_of_idle_cells=False,
    position=FieldPosition,
    blank_position=lambda fit, k: find_field_start(
        np.random.default_rng(0), field_model_of(fit), k, fit.settings.infer_k
    ),
    search=lambda rng, model, settings, _: find_field_start(
        rng, model, settings.k, settings.infer_k
    ),
    check_init=smooth.refuse_init,
    adopt=lambda _, start, model, __: start,
    samplers={"auto": (collapsed_field, given_field)},
    public_moves=(),
    goal=HARD.goal._replace(cost=smooth.sweep_cost),
    working_numbers=lambda n, dim, k, size: (n * (2048 + 4 * k * size * dim), 4 * (k * size) ** 2),
)


def family_of(settings: Settings) -> Family:
    """The family that these settings ask for. It does not depend on k or omega."""
    soft = SOFT_WITH_FEATURES if settings.features else SOFT
    return SMOOTH if settings.field else soft if settings.soft else HARD
