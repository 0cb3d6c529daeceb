"""One number a draw, unchanged when the cells are relabelled."""

from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from otsos._model.noise import NOISE_LAWS

if TYPE_CHECKING:
    from otsos._posterior.posterior import Posterior


def scalar_series(posterior: "Posterior") -> dict[str, Float[np.ndarray, "chain draw"]]:
    """The log-likelihood, the sampled noise parameters, and k if it is inferred."""
    settings = posterior.settings
    series = {"log_likelihood": posterior.stats.log_likelihood, **noise_series(posterior)}
    if settings.prior.kappa is not None and not settings.local_noise:
        del series["kappa"]
    if settings.infer_k:
        series["k"] = posterior.draws.active.sum(axis=-1)
    return series


def noise_series(posterior: "Posterior") -> dict[str, Float[np.ndarray, "chain draw"]]:
    """Kappa and the named shape parameters; if per cell, averaged with the cells' weights."""
    draws = posterior.draws
    kappa, shape = draws.kappa, draws.noise_shape
    if posterior.settings.local_noise:
        log_kappa = np.log(np.where(draws.active, kappa, 1))
        kappa = np.exp(np.sum(draws.weights * log_kappa, axis=2))
        shape = np.sum(draws.weights[..., None] * shape, axis=2, where=draws.active[..., None])
    law = NOISE_LAWS[posterior.settings.noise]
    return {"kappa": kappa, **law.describe(shape, posterior._frame)}
