"""Fit the model to a table of paired directions, and print a summary.

FILE may instead be a TOML file whose keys are these flags, with underscores for
hyphens, `data` for the table, and the prior under [prior]. Flags override it.
"""

import dataclasses
import math
from collections.abc import Callable

import otsos
from otsos._cli import options
from otsos._cli.config import add_config
from otsos._cli.console import Report
from otsos._cli.files import fitted_features, named_features, read_pairs, resumable, take
from otsos._cli.flags import as_flags
from otsos._cli.options import PATH, SWITCH, WHOLE, Option, UsageError, Values, given
from otsos._cli.outputs import FinishedFit, check_outputs

HELP = "fit a table of paired directions"
USAGE = "FILE [--auto | --k K] [--out FIT] [options]"
EXAMPLES = (
    "otsos fit pairs.csv --auto --out fit.nc",
    "otsos fit matches.csv --partition mixture --local projective --outliers",
    "otsos fit hurdat2.txt --k 10 --local projective --holdout 100 --out fit.nc",
    "otsos fit hurdat2.txt --auto --features date,year,wind --out fit.nc",
    "otsos fit winds.csv --x wind --y drift --units radians",
    "otsos fit cyclones.toml --checkpoint progress.nc",
)
_OUT = Option("out", PATH, "FIT", "save the fit as netCDF, for predict, summary and plot")
_HOLDOUT = Option("holdout", WHOLE, "N", "leave out the last N rows, and print their MAE and RMSE")
_CLOCKWISE = Option("clockwise", SWITCH, "", "angles run clockwise (default: for bearings)")
_AUTO = Option("auto", SWITCH, "", "choose k, and each part of the model that no flag fixes")
FIT_ONLY = (_AUTO, _OUT, _CLOCKWISE, options.ASSIGNMENT, *options.ONE_RUN)
OPTIONS = {
    "data": (options.DATA_OR_CONFIG, *options.READING, _CLOCKWISE, options.FEATURES),
    "results": (_OUT, _HOLDOUT, options.ASSIGNMENT),
    "model": (_AUTO, *options.MODEL),
    "sampling": (*options.SAMPLING, *options.ONE_RUN),
    "prior": options.PRIOR,
}


def run(values: Values) -> Report:
    add_config(values, OPTIONS)
    check_outputs(values)
    prior = otsos.Prior(**given(values, *options.PRIOR))
    function, keywords = _call(values)
    pairs, holdout = read_pairs(values, _CLOCKWISE), values.get("holdout", 0)
    if holdout >= len(pairs.x):
        raise ValueError(f"--holdout {holdout} leaves none of the {len(pairs.x)} rows to fit")
    split = len(pairs.x) - holdout
    fitted = take(pairs, slice(split))
    if "features" in values:
        keywords["features"] = named_features(values["features"], fitted)
    with resumable(values):
        posterior = function(fitted.x, fitted.y, prior=prior, sigma=fitted.sigma, **keywords)
    cautions = (*pairs.cautions, *posterior.cautions)
    posterior = dataclasses.replace(posterior, cautions=cautions, _reading=dict(pairs._reading))
    finished = FinishedFit(posterior.save, values)
    text, fields, _ = summarize(posterior, finished, values)
    scores = None
    if holdout:
        with finished.step("score the held-out rows"):
            held_out = take(pairs, slice(split, None))
            scores = _score(posterior, held_out, values)
            text += (
                f"\n\nHeld out, the last {holdout} rows: MAE {scores['mae']:#.3g}, RMSE "
                f"{scores['rmse']:#.3g} (radians); log score {scores['log_score']:.2f} nats a row"
            )
            if fitted.x.shape == fitted.y.shape:
                text += _beside_one_rotation(scores["mae"], fitted, held_out)
    return Report(text, {"read": pairs.description, **fields, "holdout": scores}, finished.failed)


def _beside_one_rotation(mae: float, fitted: "otsos.Pairs", held_out: "otsos.Pairs") -> str:
    predicted = otsos.baselines.fit_rotation(fitted.x, fitted.y).predict(held_out.x)
    ours, simple = map(math.degrees, (mae, otsos.mae(held_out.y, predicted)))
    return f"\nThat MAE is {ours:.3g} degrees, against {simple:.3g} for one rotation."


def _call(values: Values) -> tuple[Callable[..., "otsos.Posterior"], Values]:
    """`fit` or `autofit`, and the user's keywords for it."""
    keywords, auto = given(values, *options.FITTING), values.get("auto")
    for name, value in keywords.items():
        flag = options.as_flag(name)
        if auto and name in options.CHOSEN_BY_AUTO:
            raise UsageError(f"--auto takes no {flag}; to set that yourself, leave out --auto")
        if not auto and isinstance(value, list):
            raise UsageError(f"{flag} lists several choices; give one, or add --auto")
    if auto:
        values["usable"] -= set(options.CHOSEN_BY_AUTO)
    return otsos.autofit if auto else otsos.fit, keywords


def summarize(posterior: "otsos.Posterior", finished: FinishedFit, values: Values) -> Report:
    text, record = "", None
    with finished.step("summarise the fit"):
        summary = posterior.summary()
        text, record = as_flags(str(summary), values), summary.to_dict()
    return Report(text, {"summary": record, "out": finished.path}, finished.failed)


def _score(
    posterior: "otsos.Posterior", held_out: "otsos.Pairs", values: Values
) -> dict[str, float]:
    x, features = held_out.x, fitted_features(posterior, held_out)
    predicted = posterior.predict(x, features=features, **given(values, options.ASSIGNMENT))
    scores = posterior.log_predictive(x, held_out.y, sigma=held_out.sigma, features=features)
    return {
        "n": len(predicted),
        "mae": otsos.mae(held_out.y, predicted),
        "rmse": otsos.rmse(held_out.y, predicted),
        "log_score": float(scores.mean()),
    }
