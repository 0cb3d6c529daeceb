"""`fit` and `extend`: check the arguments, start the chains, and run them."""

import inspect
import os
import warnings
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray
from numpy.typing import ArrayLike

from otsos._checks import as_choice, as_count, as_flag, as_number, as_pairs
from otsos._keys import as_key
from otsos._mcmc.chains import run_chains
from otsos._mcmc.search.partition import patch_radius
from otsos._mcmc.sweep import SAMPLERS
from otsos._model.local import LOCAL_MAPS
from otsos._model.logdensity import LogDensity, build_logdensity
from otsos._model.noise import NOISE_LAWS
from otsos._model.noise.frame import reference_frame
from otsos._model.params import Params
from otsos._model.prior import Prior, hyperparameters
from otsos._posterior.diagnostics import ConvergenceWarning
from otsos._posterior.posterior import Posterior
from otsos._posterior.records import Settings
from otsos._workflow import cautions, starts
from otsos._workflow.checkpoint import Checkpoint
from otsos._workflow.effort import DEFAULT_DRAWS
from otsos._workflow.progress import Progress
from otsos._workflow.run import Plan, Run, blank_posterior, collect, complete, restore
from otsos._workflow.selection import greedy_search
from otsos._workflow.starts import Init

_PACKAGE = os.path.dirname(os.path.dirname(__file__))


def fit(
    x: ArrayLike,
    y: ArrayLike,
    k: int | str = "infer",
    *,
    local: str = "rotation",
    noise: str = "vmf",
    local_noise: bool = False,
    omega: float | str = "auto",
    prior: Prior | None = None,
    sampler: str = "auto",
    num_chains: int = 4,
    num_warmup: int | None = None,
    num_draws: int = DEFAULT_DRAWS,
    thin: int | None = None,
    init: Init = None,
    prior_only: bool = False,
    max_k: int = 20,
    patience: int = 2,
    checkpoint: str | os.PathLike[str] | None = None,
    key: int | PRNGKeyArray = 0,
    progress: bool = True,
) -> Posterior:
    """Sample the posterior of the map from directions `x` to directions `y`.

    Chains run in parallel, in float64, each from its own searched start. A `ConvergenceWarning`
    says when they disagree, and what to try.

    Parameters
    ----------
    x, y
        Covariates and responses: arrays of shape (n, d) with a unit vector in each row.
    k
        The number of cells. ``"infer"`` samples it, and ``"waic"`` picks it by a greedy search.
    local
        What each cell does: ``"rotation"`` or ``"projective"``.
    noise
        The law of y around its mean: ``"vmf"``, ``"robust"`` or ``"elliptical"``.
    local_noise
        Give each cell noise parameters of its own, partly pooled.
    omega
        Entropic regularisation of the transport. ``"auto"`` is 0.01, or a tenth of the covariates'
        root mean square radius if that is less.
    prior
        Settings of the prior; ``Prior()`` by default.
    sampler
        ``"auto"`` moves in potential space. ``"sinkhorn"`` uses only the paper's moves, which
        sample the same posterior more slowly.
    num_chains, num_draws
        The number of chains, and of draws kept from each.
    num_warmup, thin
        Sweeps before the first draw, and between draws. By default both grow, within a budget,
        until the warm-up suggests that 500 draws a chain would be enough.
    init
        Where chains start, in place of the search: `Params`, a list of them, or an earlier
        `Posterior`. Cells are cut by the potentials. Chains that share a start can agree and still
        miss a better mode.
    prior_only
        Leave out the likelihood.
    max_k
        The largest k that ``"infer"`` and ``"waic"`` consider.
    patience
        How many steps in a row may fail to improve WAIC before the greedy search ends.
    checkpoint
        A file in which the fit is saved as it goes. The same call resumes from it, and gives the
        draws of an unbroken run.
    key
        A seed or a JAX key. The same key gives the same draws on the same machine and versions.
    progress
        Show progress on standard error.
    """
    options = dict(locals())
    if isinstance(k, str) and as_choice("k", k, ("infer", "waic")) == "waic":
        for name in ("checkpoint", "init"):
            if options.pop(name) is not None:
                raise ValueError(f'{name} belongs to one value of k, so it cannot go with k="waic"')
        del options["k"]
        return greedy_search(**options).best
    return _fit(options, capacity=None)


def fit_padded(x: ArrayLike, y: ArrayLike, k: int, capacity: int, **options: Any) -> Posterior:
    """`fit`, compiled for `capacity` cells so that several values of k share one compilation."""
    arguments = inspect.signature(fit).bind(x, y, as_count("k", k), **options)
    arguments.apply_defaults()
    return _fit(arguments.arguments, max(k, capacity))


def extend(posterior: Posterior, num_draws: int, *, progress: bool = True) -> Posterior:
    """Return a fit with `num_draws` more draws in each chain, as if it had been run for longer.

    Parameters
    ----------
    posterior
        From `fit` or `load`. It is left as it is.
    num_draws
        How many draws to add to each chain.
    progress
        Show progress on standard error.
    """
    if not isinstance(posterior, Posterior):
        raise TypeError(f"posterior must be an otsos.Posterior, not {type(posterior).__name__}")
    run = restore(posterior)
    total = run.num_draws + as_count("num_draws", num_draws)
    cautions.check_memory(*posterior.x.shape, posterior.settings, len(run.chains.key), total)
    with jax.enable_x64():
        model = _model(posterior.x, posterior.y, posterior.settings, posterior._frame)
        return _finish(run, model, total, Progress(progress), Checkpoint(None))


def _settings(x: Float[np.ndarray, "n d"], options: dict[str, Any]) -> Settings:
    infer_k, omega = isinstance(options["k"], str), options["omega"]
    k = as_count("max_k", options["max_k"]) if infer_k else as_count("k", options["k"])
    if k > len(x) and not infer_k:
        raise ValueError(f"k is {k} but there are only {len(x)} pairs; choose a smaller k")
    if isinstance(omega, str):
        as_choice("omega", omega, ("auto",))
        radius = patch_radius(x)
        omega = min(0.01, radius / 10) if radius > 1e-9 else 0.01
    prior = Prior() if options["prior"] is None else options["prior"]
    hyperparameters(prior, k if infer_k else None, float)  # Refuses priors that do not suit k.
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
        omega=as_number("omega", omega),
        prior=prior,
        prior_only=as_flag("prior_only", options["prior_only"]),
        sampler=sampler,
        num_warmup=0,
        thin=1,
        key=(high, low),
    )


def _model(x: np.ndarray, y: np.ndarray, settings: Settings, frame: np.ndarray) -> LogDensity:
    return build_logdensity(
        x,
        y,
        local=settings.local,
        noise=settings.noise,
        omega=settings.omega,
        prior=settings.prior,
        prior_only=settings.prior_only,
        max_k=settings.k if settings.infer_k else None,
        frame=frame,
    )


def _warn(messages: Iterable[str], category: type[Warning] = UserWarning) -> None:
    """Warn in the name of the user's own line, however deep in the package the fit was called."""
    depth, frame = 1, inspect.currentframe()
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        depth, frame = depth + 1, frame.f_back
    for message in messages:
        warnings.warn(message, category, stacklevel=depth)


def _fit(options: dict[str, Any], capacity: int | None) -> Posterior:
    x, y = as_pairs(options["x"], options["y"])
    settings = _settings(x, options)
    num_chains, num_draws = (as_count(name, options[name]) for name in ("num_chains", "num_draws"))
    plan = Plan(
        -1 if options["num_warmup"] is None else as_count("num_warmup", options["num_warmup"], 0),
        -1 if options["thin"] is None else as_count("thin", options["thin"]),
    )
    given = starts.check_init(options["init"], settings, x.shape[1])
    cautions.check_memory(*x.shape, settings, num_chains, num_draws)
    frame = reference_frame(y)
    blank = blank_posterior(x, y, settings, frame, num_chains, starts.digest(given))
    checkpoint, progress = Checkpoint(options["checkpoint"]), Progress(options["progress"])
    run = checkpoint.resume(blank, plan, num_draws)
    _warn(cautions.before_fit(x, y, settings))
    with jax.enable_x64():
        model = _model(x, y, settings, frame)
        if run is None:
            progress.show("compiling and searching for starts")
            params = _start(given, model, settings, num_chains, capacity or settings.k)
            chains = starts.as_chains(params, settings, len(x))
            run = Run(blank, chains, plan, np.empty((num_chains, 0, 0)))
        return _finish(run, model, num_draws, progress, checkpoint)


def _start(
    given: list[Params], model: LogDensity, settings: Settings, num_chains: int, capacity: int
) -> list[Params]:
    """Find the starts while the sampler compiles on another core."""

    def compile_sampler() -> None:
        shapes = [starts.placeholder(settings, len(model.frame), capacity)] * num_chains
        with jax.enable_x64():
            run_chains(starts.as_chains(shapes, settings, 1), model, settings.sampler, 0, 1, False)

    with ThreadPoolExecutor(1) as pool:
        compiling = pool.submit(compile_sampler)
        params = starts.choose_starts(given, model, settings, num_chains, capacity)
        compiling.result()
    return params


def _finish(
    run: Run, model: LogDensity, num_draws: int, progress: Progress, checkpoint: Checkpoint
) -> Posterior:
    try:
        run_chains(run.chains, model, run.posterior.settings.sampler, 0, 1, False)
        posterior = collect(complete(run, model, num_draws, progress, checkpoint.observe))
    finally:
        progress.close()
        checkpoint.flush()
    _warn(cautions.after_fit(posterior))
    diagnostics = posterior.diagnostics()
    if not diagnostics.converged or diagnostics.failed_solves:
        _warn([diagnostics.message], ConvergenceWarning)
    return posterior
