"""Refusals of jobs that cannot run, and warnings about data or priors that mislead."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import psutil
from jaxtyping import Float

from otsos._mcmc.chains import num_cores
from otsos._model.local import LOCAL_MAPS
from otsos._posterior.posterior import Posterior
from otsos._posterior.records import Settings


def _available_bytes() -> float:
    available = float(psutil.virtual_memory().available)
    # A container's limit does not show in the machine's figures.
    with contextlib.suppress(OSError, ValueError):
        available = min(available, float(Path("/sys/fs/cgroup/memory.max").read_text()))
    return available


def check_memory(n: int, dim: int, settings: Settings, num_chains: int, num_draws: int) -> None:
    """Refuse a fit whose working arrays and draws would not fit in memory."""
    k, size = settings.k, LOCAL_MAPS[settings.local].num_coordinates(dim)
    for_points = n * (6 * k + 4 * dim**2 + 50)
    for_maps = 4 * max(k, 32) * max(size * dim**2, size**2) + 8 * k**2
    working = 8.0 * min(num_chains, num_cores()) * (for_points + for_maps)
    stored = 24.0 * num_chains * num_draws * k * (dim**2 + dim + 4)
    if working + stored > (available := _available_bytes()):
        remedy = "num_draws or num_chains" if stored > working else "k, or the number of pairs"
        if working > stored and for_maps > for_points:
            remedy = "k, or the dimension"
        raise ValueError(
            f"this fit needs about {(working + stored) / 1e9:,.1f} GB of memory and "
            f"{available / 1e9:,.1f} GB is available; reduce {remedy}"
        )


def before_fit(
    x: Float[np.ndarray, "n d"], y: Float[np.ndarray, "n d"], settings: Settings
) -> Iterator[str]:
    """Warnings that the data and settings alone justify."""
    (n, dim), prior = x.shape, settings.prior
    if prior.maps == "flat" and settings.local == "projective":
        yield (
            "the flat prior on projective maps leaves the posterior improper, so the matrices of "
            'small cells can drift without bound; the default, maps="proper", does not'
        )
    if settings.prior_only:
        return
    if n > 1 and np.ptp(x, axis=0).max() < 1e-12:
        yield "all covariates are equal, so the data say nothing about the map anywhere else"
    elif (
        repeats := n - len(np.unique(np.hstack([x, y])[:20_000], axis=0)) - max(n - 20_000, 0)
    ) > 0.05 * min(n, 20_000):
        yield (
            f"at least {repeats} rows are duplicates of others; each counts as new evidence, so "
            "remove them unless they are separate observations"
        )
    left, values, right = np.linalg.svd(y.T @ x / n)
    # The mean squared errors of the best rotation and of the best reflection differ by this much.
    gain, reflected = 4 * values[-1], 2 - 2 * values.sum()
    if n > 2 * dim and np.linalg.det(left @ right) < 0 and gain > 4 * reflected + 1e-9:
        yield (
            "y looks like a mirror image of x, which no map with determinant +1 can match; check "
            "the order and signs of the coordinates, and whether y is -x"
        )


def after_fit(posterior: Posterior) -> Iterator[str]:
    """Warnings that the draws justify."""
    settings, (n, dim) = posterior.settings, posterior.x.shape
    prior, draws = settings.prior, posterior.draws
    if settings.prior_only or prior.kappa is not None or prior.kappa_gamma is not None:
        return
    remedy = "set Prior(kappa=...) or Prior(kappa_gamma=...)"
    coordinates = draws.active.sum(axis=-1).mean() * LOCAL_MAPS[settings.local].num_coordinates(dim)
    if np.median(draws.kappa) > prior.max_kappa / 100:
        yield (
            f"the maps fit the data almost exactly, so kappa has run to its bound, "
            f"{prior.max_kappa:g}; if the data are not free of noise, lower k or {remedy}"
        )
    elif n * (dim - 1) <= coordinates + 2:
        yield (
            f"{n} pairs are so few that the cells can interpolate them, and then the flat prior on "
            f"kappa decides the fit; lower k or {remedy}"
        )
