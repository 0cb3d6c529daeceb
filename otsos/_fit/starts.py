"""The chains of a new fit, from starts that are searched or that the user gave."""

import dataclasses
import importlib
from typing import Any

import jax
import numpy as np

from otsos._backend.devices import Placement
from otsos._backend.keys import derived_words
from otsos._backend.threads import in_threads, meanwhile
from otsos._backend.trees import stack
from otsos._fit import inits
from otsos._fit.draws import recorded, with_records
from otsos._fit.families import family_of
from otsos._fit.request import Request
from otsos._fit.run import Phase, Run
from otsos._mcmc.chains import Engine, blank_chains, compile_sampler, run_chains, start_chains
from otsos._mcmc.sweep import Chain, Record, Sampler
from otsos._model.noise.euclidean import relative_units
from otsos._model.noise.frame import reference_frame
from otsos._posterior.posterior import Posterior
from otsos._search.soft_start import in_single


def engine_for(fit: Posterior, moves: Sampler, placement: Placement, single: bool) -> Engine:
    """What runs these moves on the fit's model, with the pairs in float32 if `single`."""
    family = family_of(fit.settings)
    model = family.logdensity(fit)
    model = jax.device_put(in_single(model)) if single else model
    return Engine(model, moves, placement, family.map_pairs)


def _frame(request: Request) -> np.ndarray:
    if request.settings.response == "direction":
        return reference_frame(request.y)
    # One known error for all the columns says that they share their units.
    return (
        relative_units(request.x, request.y)
        if request.sigma is None
        else np.eye(request.y.shape[1])
    )


def blank_posterior(request: Request) -> Posterior:
    """A fit with no draws yet."""
    settings = request.settings
    params = inits.blank_params(settings, request.x.shape[1], settings.k)
    no_records = jax.tree.map(
        lambda leaf: np.empty((request.num_chains, 0, *np.shape(leaf)), np.asarray(leaf).dtype),
        Record(params, 0.0, {}, 0.0),  # type: ignore[arg-type]
    )
    given = {"known_cells": request.cells, "features": request.features}
    return Posterior(
        **recorded(no_records, settings.k),
        x=request.x,
        y=request.y,
        sigma=request.sigma,
        settings=settings,
        _frame=_frame(request),
        _constants={name: values for name, values in given.items() if values is not None},
        _screening=request.screening,
    )


def choose_starts(request: Request, model: Any) -> list[Any]:
    """One position for each chain. Searches share nothing, so that agreement means something."""
    settings, given, family = request.settings, request.init, family_of(request.settings)

    def start(i: int) -> Any:
        rng = np.random.default_rng([*settings.key, i, 1])
        if given:
            return family.adopt(rng, given[i % len(given)], model, request.capacity)
        return family.search(rng, model, settings, request.capacity)

    # The first search compiles what the others use.
    return [start(0), *in_threads(start, range(1, request.num_chains), len(request.x))]


def _first_chains(request: Request, positions: list[Any], engine: Engine) -> Chain:
    keys = [derived_words([*request.settings.key, i, 0]) for i in range(len(positions))]
    return start_chains(stack(positions), np.array(keys), engine)


def start_run(request: Request, cautions: tuple[str, ...]) -> tuple[Run, Engine]:
    """Find the starts while the sampler compiles on another core."""
    fit, family, count = blank_posterior(request), family_of(request.settings), request.num_chains
    fit = dataclasses.replace(fit, _constants=family.constants(fit, len(fit.x)))
    tempered = request.settings.effort == "thorough" and bool(family.tempered_moves(fit))
    model, moves = family.logdensity(fit), family.moves(fit, request.own_moves, tempered)
    blank = family.blank_position(fit, request.capacity)
    likely = engine_for(fit, moves, request.placement, family.allows_single(model, None))
    with meanwhile(lambda: compile_sampler(blank_chains(blank, count, likely), likely)):
        positions = choose_starts(request, model)
        single = all(family.allows_single(model, position) for position in positions)
        engine = engine_for(fit, moves, request.placement, single)
        chains = _first_chains(request, positions, engine)
        importlib.import_module("arviz_stats.base")  # A second's work, for a core that is idle.
    compile_sampler(chains, engine)  # The starts may call for another precision than was likely.
    # Even with no draws, the fit has every array that this sampler records.
    fit = with_records(fit, run_chains(chains, engine, 0, 1, False)[1])
    run = Run(
        posterior=dataclasses.replace(fit, cautions=cautions),
        chains=chains,
        lengths=request.lengths,
        phase=Phase.WARM_UP,
        pilot=np.empty((count, 0, 0)),
        tempered=tempered,
        single_precision=single,
        init_digest=inits.digest(request.init),
    )
    return run, engine


def short_fit(request: Request, size: int, num_warmup: int, num_draws: int) -> Posterior:
    """Brief chains, with no review and no verdict, in shapes that suit `size` pairs."""
    request = request.take(np.arange(len(request.x)), effort="brief")
    fit, family = blank_posterior(request), family_of(request.settings)
    fit = dataclasses.replace(fit, _constants=family.constants(fit, size))
    engine = engine_for(fit, family.moves(fit, (), False), request.placement, False)
    chains = _first_chains(request, choose_starts(request, engine.model), engine)
    compile_sampler(chains, engine)
    chains, _ = run_chains(chains, engine, 1, num_warmup, True)
    return with_records(fit, run_chains(chains, engine, num_draws, 1, False)[1])
