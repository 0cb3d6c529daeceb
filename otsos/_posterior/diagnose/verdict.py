"""Whether a fit can be trusted, and in plain words why not and what to try."""

import numpy as np
from jaxtyping import Bool, Float

from otsos._posterior.diagnose.agreement import Agreement
from otsos._posterior.diagnose.label_free import noise_series
from otsos._posterior.records import Fit, Settings

_MAX_RHAT = 1.05
_MAX_NOISE_RHAT = 1.1
_MIN_ESS = 50
_MAX_DISAGREEMENT = 0.25  # Adds 3% to the root mean square error of a single chain.
_MAX_DIVERGENT = 0.02
_ROUNDING = 1e-12
_NEITHER = "Trust neither the predictions nor the cells."
_Marks = dict[str, Bool[np.ndarray, " chain"]]  # By quantity, the chains that have some fault.


def broken(fit: Fit) -> str | None:
    """The message for chains in which a quantity is ever NaN or infinite, or kappa is negative."""
    faulty = {
        name: (used & ~np.isfinite(values)).any(axis=(1, 2))
        for name, (values, used) in _signatures(fit).items()
    }
    faulty["log-likelihood"] = ~np.isfinite(fit.stats.log_likelihood).all(axis=1)
    if not (faults := _list_by_chain(faulty, "NaN or impossible values of the")):
        return None
    return (
        f"Not converged: {faults}. {_NEITHER} "
        "More draws will not help; check init, the prior and any moves of your own."
    )


def judge(
    fit: Fit, rhat: dict[str, float], ess: dict[str, float], agreement: Agreement
) -> tuple[bool, str]:
    """Whether the chains converged, and the message."""
    frozen = _list_by_chain(_frozen_chains(fit), "little or no movement in the")
    faults = [frozen] if frozen else []
    if not all(rhat[name] <= _MAX_RHAT for name in ("log_likelihood", "predictions")):
        faults.append(
            f"R-hat is {show_rhat(rhat['log_likelihood'])} for the log-likelihood and "
            f"{show_rhat(rhat['predictions'])} for the predictions (both should be at most "
            f"{_MAX_RHAT})"
        )
    if not (least := np.minimum(ess["log_likelihood"], ess["predictions"])) >= _MIN_ESS:
        faults.append(f"the effective sample size is {least:.0f} (it should be {_MIN_ESS} or more)")
    if len(rows := agreement.disputed_rows):
        faults.append(f"the chains predict in separate places at {_name_rows(rows)}")
    noise = [
        name
        for name in noise_series(fit)
        if name in agreement.disputed_noise or not rhat.get(name, 1) <= _MAX_NOISE_RHAT
    ]
    if noise:
        faults.append(f"the chains differ on the noise's {' and '.join(noise)}")
    sweeps = fit.stats.log_likelihood.size * fit.settings.thin
    if (divergent := count_divergences(fit)) > _MAX_DIVERGENT * sweeps:
        faults.append(f"{divergent} of {sweeps} paths diverged, so part of the posterior is missed")
    if not faults:
        return True, _reassurance(len(fit.draws.weights), rhat, agreement)
    # Chains that stand still, like the halves of one chain, can agree and still be wrong.
    trust = _NEITHER if frozen or len(fit.draws.weights) == 1 else _trust(agreement, bool(noise))
    return False, f"Not converged: {'; '.join(faults)}. {trust} {_advice(fit, agreement.rivals)}"


def show_rhat(rhat: float) -> str:
    """An R-hat as text."""
    return "-" if np.isnan(rhat) else "over 99" if rhat > 99 else f"{rhat:.3f}"


def _trust(agreement: Agreement, noise_differs: bool) -> str:
    """What the chains still agree on."""
    gap, same_cells = agreement.disagreement, not len(agreement.contested_rows)
    spread = f"the chains' predictions differ by {gap:.0%} of the residual spread"
    if not gap <= _MAX_DISAGREEMENT:
        trusted = "The cells can be trusted, but not the predictions" if same_cells else _NEITHER
        return f"{trusted.removesuffix('.')}: {spread}."
    where = " outside diagnostics().disputed_rows" if len(agreement.disputed_rows) else ""
    cells = "and so can the cells" if same_cells else "but not the cells"
    sets = "Do not trust caps or regions." if noise_differs else "Intervals are rough."
    return f"The predictions can be trusted{where}, {cells}: {spread}. {sets}"


def _advice(fit: Fit, rivals: Bool[np.ndarray, "chain chain"]) -> str:
    """Which chains differ, and the remedies for separate modes or for slow mixing."""
    log_likelihood = fit.stats.log_likelihood
    level, spread = log_likelihood.mean(axis=1), log_likelihood.std(axis=1)
    rivals = rivals | (np.abs(level[:, None] - level) > 1.5 * (spread[:, None] + spread) + 1e-9)
    if not rivals.any():
        return _try(fit.settings)
    groups: list[list[int]] = []
    for chain in np.argsort(-level).tolist():
        allies = next((group for group in groups if not rivals[chain, group].any()), None)
        if allies is None:
            groups.append([chain])
        else:
            allies.append(chain)
    modes = "; ".join(f"{_name_chains(g)} at {level[g].mean():.1f}" for g in groups)
    return (
        f"The chains are in different modes, with mean log-likelihoods: {modes}. All are kept. "
        + _try(fit.settings, "a larger num_warmup")
    )


def _try(settings: Settings, *others: str) -> str:
    remedies = [] if settings.effort == "thorough" else ['effort="thorough"']
    remedies += ["more draws, with otsos.extend", *others]
    if settings.k > 1:
        remedies.append("a smaller max_k" if settings.infer_k else "a smaller k")
    if settings.noise == "vmf":
        remedies.append('noise="robust", so that outliers do not compete for cells')
    return f"Try {'; or '.join(remedies)}."


def _reassurance(num_chains: int, rhat: dict[str, float], agreement: Agreement) -> str:
    message = (
        f"The {num_chains} chains agree."
        if num_chains > 1
        else "The chain is stable, but one chain cannot reveal other modes; use num_chains=4."
    )
    if len(rows := agreement.contested_rows):
        message += (
            " The predictions can be trusted, but not the cells, which are still unsettled at "
            f"{_name_rows(rows)}."
        )
    if slow := [f"{name} ({show_rhat(r)})" for name, r in rhat.items() if not r <= _MAX_RHAT]:
        message += f" R-hat is still high for {', '.join(slow)}: use otsos.extend if that matters."
    return message


def _list_by_chain(faulty: _Marks, fault: str) -> str:
    """Such as "chains 0, 2 show <fault> maps, kappa"; empty if no chain is marked."""
    names: dict[tuple[int, ...], list[str]] = {}
    for name, marks in faulty.items():
        if marks.any():
            names.setdefault(tuple(np.flatnonzero(marks).tolist()), []).append(name)
    return "; ".join(
        f"{_name_chains(list(group))} show{'s' * (len(group) == 1)} {fault} {', '.join(found)}"
        for group, found in names.items()
    )


def _name_chains(chains: list[int]) -> str:
    return f"chain{'s' * (len(chains) > 1)} {', '.join(map(str, sorted(chains)))}"


def _name_rows(rows: np.ndarray) -> str:
    return f"{len(rows)} covariates, such as row {rows[0]}" if len(rows) > 1 else f"row {rows[0]}"


def _frozen_chains(fit: Fit) -> _Marks:
    """By quantity, the chains in which some cell keeps one value of it for half of the draws.

    R-hat cannot see this. Only continuous parameters count: on sharp data k and the cells' members
    are rightly constant.
    """
    signatures, settings = _signatures(fit), fit.settings
    del signatures["potentials"]  # They follow from the atoms and weights.
    if settings.prior.kappa is not None and not settings.local_noise:
        del signatures["kappa"]
    for name in ("atoms", "weights"):  # These do nothing where there is one cell.
        values, used = signatures[name]
        signatures[name] = values, used & (used.sum(axis=-1, keepdims=True) > 1)
    if fit._known_cells is not None:
        del signatures["atoms"], signatures["weights"]
    half, faulty = fit.draws.weights.shape[1] // 2, {}
    for name, (values, used) in signatures.items():
        # Sorting all cells' values together sees through swapped labels.
        ordered = np.sort(np.where(used, values, np.nan).reshape(len(values), -1))
        with np.errstate(invalid="ignore"):
            faulty[name] = (ordered[:, half:] - ordered[:, :-half] <= _ROUNDING).any(axis=1)
    return faulty


def count_divergences(fit: Fit) -> int:
    """How many of NUTS's paths diverged after warm-up."""
    return 0 if fit.stats.divergences is None else round(float(fit.stats.divergences.sum()))


def _signatures(
    fit: Fit,
) -> dict[str, tuple[Float[np.ndarray, "chain draw #k"], Bool[np.ndarray, "chain draw #k"]]]:
    """Each parameter as one number a cell, which changes when any entry does, and where in use."""
    draws = fit.draws
    noise_used = draws.active if fit.settings.local_noise else np.ones_like(draws.active[..., :1])
    tiny = np.finfo(draws.weights.dtype).tiny
    with np.errstate(invalid="ignore"):
        parameters = {
            "atoms": (draws.atoms, draws.active),
            "weights": (np.log(draws.weights + tiny), draws.active),
            "potentials": (draws.potentials, draws.active),
            "maps": (draws.maps, draws.active),
            "kappa": (np.log(draws.kappa + tiny), noise_used),
            "noise shape": (draws.noise_shape, noise_used),
        }
        signatures = {}
        for name, (values, used) in parameters.items():
            if values.size:
                entries = values.reshape(*used.shape, -1)
                signatures[name] = entries @ np.cos(np.arange(entries.shape[-1])), used
    return signatures
