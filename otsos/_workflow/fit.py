"""`fit` and `extend`: start the chains, or take them up again, and run them."""

import inspect
import os
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray
from numpy.typing import ArrayLike

from otsos._checks import as_choice, as_count
from otsos._mcmc.chains import check_processes_agree, compile_sampler
from otsos._mcmc.sweep import Chain
from otsos._model.logdensity import LogDensity, build_logdensity
from otsos._model.noise.frame import reference_frame
from otsos._model.prior import Prior
from otsos._posterior.diagnostics import ConvergenceWarning
from otsos._posterior.posterior import Posterior
from otsos._workflow import cautions, starts
from otsos._workflow.arguments import Request, check_arguments
from otsos._workflow.checkpoint import Checkpoint
from otsos._workflow.effort import DEFAULT_DRAWS
from otsos._workflow.progress import Progress
from otsos._workflow.run import Run, blank_posterior, collect, complete, restore
from otsos._workflow.selection import greedy_search
from otsos._workflow.starts import Init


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
        until 300 draws a chain are enough for the chains to agree.
    init
        Where chains start, in place of the search: `Params`, a list of them, or an earlier
        `Posterior`. Cells are cut by the potentials. Chains that share a start can agree and still
        miss a better mode.
    prior_only
        Leave out the likelihood.
    max_k
        The largest k that ``"infer"`` and ``"waic"`` consider.
    patience
        How many steps in a row may bring no clear gain before the greedy search ends.
    checkpoint
        A file in which the fit is saved as it goes. The same call resumes from it, and gives the
        draws of an unbroken run. With ``k="waic"`` each k gets a file of its own beside it.
    key
        A seed or a JAX key. The same key gives the same draws on the same machine and versions.
    progress
        Show progress on standard error.
    """
    options = dict(locals())
    if isinstance(k, str) and as_choice("k", k, ("infer", "waic")) == "waic":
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
    display = Progress(progress)
    n, dim = posterior.x.shape
    cautions.check_memory(n, dim, posterior.settings, len(run.chains.key), total)
    with jax.enable_x64():
        _check_processes(posterior, run.plan, total, run.num_sweeps)
        return _finish(run, _model(posterior), total, display, Checkpoint(None), revise=False)


def _fit(options: dict[str, Any], capacity: int | None) -> Posterior:
    x, y, settings, plan, num_chains, num_draws, init = request = check_arguments(options)
    checkpoint, progress = Checkpoint(options["checkpoint"]), Progress(options["progress"])
    blank = blank_posterior(x, y, settings, reference_frame(y), num_chains, starts.digest(init))
    run = checkpoint.resume(blank, plan, num_draws)
    cautions.warn(cautions.before_fit(x, y, settings))
    with jax.enable_x64():
        _check_processes(blank, plan, num_draws, run.num_sweeps if run else 0)
        model = _model(blank)
        if run is None:
            with progress:
                progress.show("compiling" if init else "compiling and searching for starts")
                chains = _start(request, model, capacity or settings.k)
            run = Run(blank, chains, plan, np.empty((num_chains, 0, 0)))
        return _finish(run, model, num_draws, progress, checkpoint, revise=True)


def _check_processes(posterior: Posterior, *schedule: object) -> None:
    described = repr((posterior.settings, posterior.draws.atoms.shape, schedule))
    check_processes_agree(posterior.x, posterior.y, np.array(described))


def _model(posterior: Posterior) -> LogDensity:
    settings = posterior.settings
    return build_logdensity(
        posterior.x,
        posterior.y,
        local=settings.local,
        noise=settings.noise,
        omega=settings.omega,
        prior=settings.prior,
        prior_only=settings.prior_only,
        max_k=settings.k if settings.infer_k else None,
        frame=posterior._frame,
    )


def _start(request: Request, model: LogDensity, capacity: int) -> Chain:
    """Find the starts while the sampler compiles on another core."""
    dim, settings, count = request.x.shape[1], request.settings, request.num_chains
    shapes = starts.as_chains([starts.placeholder(settings, dim, capacity)] * count, settings)
    with ThreadPoolExecutor(1) as pool:
        compiling = pool.submit(compile_sampler, shapes, model, settings.sampler)
        params = starts.choose_starts(request.init, model, settings, count, capacity)
        compiling.result()
    return starts.as_chains(params, settings)


def _finish(
    run: Run,
    model: LogDensity,
    num_draws: int,
    progress: Progress,
    checkpoint: Checkpoint,
    *,
    revise: bool,
) -> Posterior:
    with checkpoint, progress:
        if run.num_draws < num_draws:
            if run.num_sweeps:
                progress.show("compiling")
                compile_sampler(run.chains, model, run.posterior.settings.sampler)
            run = complete(run, model, num_draws, progress, checkpoint.observe, revise=revise)
    posterior = collect(run)
    cautions.warn(cautions.after_fit(posterior))
    diagnostics = posterior.diagnostics()
    if not diagnostics.converged or diagnostics.failed_solves:
        cautions.warn([diagnostics.message], ConvergenceWarning)
    return posterior
