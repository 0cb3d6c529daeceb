"""Check the arguments of `fit`, and resolve its automatic choices. Nothing here compiles."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float
from scipy.special import betainc

from otsos._checks import as_choice, as_count, as_flag, as_number, as_pairs
from otsos._keys import as_key
from otsos._mcmc.search.layout import patch_radius
from otsos._mcmc.sweep import SAMPLERS
from otsos._model.local import LOCAL_MAPS
from otsos._model.noise import NOISE_LAWS
from otsos._model.params import Params
from otsos._model.prior import Prior, hyperparameters
from otsos._posterior.records import Settings
from otsos._workflow.cautions import check_memory
from otsos._workflow.run import Plan
from otsos._workflow.starts import check_init

_PAPER_OMEGA = 0.01


class Request(NamedTuple):
    """A fit that can be run."""

    x: Float[np.ndarray, "n d"]
    y: Float[np.ndarray, "n d"]
    settings: Settings
    plan: Plan
    num_chains: int
    num_draws: int
    init: list[Params]


def check_arguments(options: Mapping[str, Any]) -> Request:
    """Turn the arguments of `fit`, by name, into a request, or say which is wrong."""
    x, y = as_pairs(options["x"], options["y"])
    (n, dim), settings = x.shape, _settings(x, options)
    num_chains, num_draws = (as_count(name, options[name]) for name in ("num_chains", "num_draws"))
    plan = Plan(
        -1 if options["num_warmup"] is None else as_count("num_warmup", options["num_warmup"], 0),
        -1 if options["thin"] is None else as_count("thin", options["thin"]),
    )
    check_memory(n, dim, settings, num_chains, num_draws)
    _check_prior(settings, dim)
    init = check_init(options["init"], settings, dim)
    return Request(x, y, settings, plan, num_chains, num_draws, init)


def _settings(x: Float[np.ndarray, "n d"], options: Mapping[str, Any]) -> Settings:
    infer_k = isinstance(options["k"], str)
    k = as_count("max_k", options["max_k"]) if infer_k else as_count("k", options["k"])
    if k > len(x) and not infer_k:
        raise ValueError(f"k is {k}, more than the number of pairs, {len(x)}; choose a smaller k")
    sampler = as_choice("sampler", options["sampler"], SAMPLERS)
    if infer_k and sampler != "auto":
        raise ValueError(f"sampler={sampler!r} has no move that changes k; pass a number for k")
    high, low = np.asarray(jax.random.key_data(as_key(options["key"]))).tolist()
    return Settings(
        k=k,
        infer_k=infer_k,
        local=as_choice("local", options["local"], LOCAL_MAPS),
        noise=as_choice("noise", options["noise"], NOISE_LAWS),
        local_noise=as_flag("local_noise", options["local_noise"]),
        omega=_omega(x, options["omega"]),
        prior=Prior() if options["prior"] is None else options["prior"],
        prior_only=as_flag("prior_only", options["prior_only"]),
        sampler=sampler,
        num_warmup=0,
        thin=1,
        key=(high, low),
    )


def _omega(x: Float[np.ndarray, "n d"], omega: object) -> float:
    if not isinstance(omega, str):
        return as_number("omega", omega)
    if omega != "auto":
        raise ValueError(f'omega must be "auto" or a number above 0, not {omega!r}')
    radius = patch_radius(x)
    return min(_PAPER_OMEGA, radius / 10) if radius > 1e-9 else _PAPER_OMEGA


def _check_prior(settings: Settings, dim: int) -> None:
    """Refuse a prior that does not suit k."""
    k = settings.k
    with jax.enable_x64():
        hyperparameters(settings.prior, k if settings.infer_k else None, float)
    if k > 1 and (angle := settings.prior.min_separation):
        # No arrangement beats a simplex, and caps of half the separation must not overlap.
        cap_share = betainc((dim - 1) / 2, (dim - 1) / 2, np.sin(angle / 4) ** 2)
        if angle >= np.arccos(-1 / (k - 1)) or k * cap_share >= 1:
            raise ValueError(
                f"{k} atoms cannot all be {angle:.3g} radians apart; lower min_separation or k"
            )
