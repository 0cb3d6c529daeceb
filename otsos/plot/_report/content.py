"""What the report on a fit says: the verdict, the map, the cells, the checks and the settings."""

import math
import re
from collections.abc import Callable
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element

import numpy as np
from jaxtyping import Float
from matplotlib.colors import to_hex

import otsos
from otsos._geometry.coordinates import compass, to_lonlat
from otsos._model.features import Encoded
from otsos._posterior.diagnose.verdict import show_rhat
from otsos._posterior.posterior import Posterior
from otsos._posterior.predict.metrics import angle_between, mean_direction
from otsos._posterior.summarise.summary import Summary
from otsos._posterior.thinning import at_most
from otsos.plot import _style
from otsos.plot._checking import coverage, residuals, trace
from otsos.plot._circle import circle
from otsos.plot._graticule import latitude, longitude
from otsos.plot._inputs import Rows, check_posterior, fitted_rows, own_features
from otsos.plot._membership import overlapping, pair_labels
from otsos.plot._overview import overview
from otsos.plot._report.markup import Content, page, picture, remark, table, tag
from otsos.plot._shapes import heading
from otsos.plot._style import angle

_MAX_CHECKED = 2000
_WINDS = ("north", "north-east", "east", "south-east", "south", "south-west", "west", "north-west")


class Checked(NamedTuple):
    """Pairs to check a fit against, and the name of their file; none for the fitted ones."""

    x: Float[np.ndarray, "m d"]
    y: Float[np.ndarray, "m d"]
    sigma: Float[np.ndarray, "m *a"] | None
    features: Any
    source: str | None = None


def write_report(
    posterior: Posterior,
    name: str,
    checked: Checked | None = None,
    *,
    coastlines: bool = False,
    reword: Callable[[str], str] = str,
) -> str:
    """The page as HTML. `reword` puts the library's advice in the reader's terms."""
    posterior = check_posterior("the report", posterior)
    summary = posterior.summary()
    x, y, sigma, features, source = checked or Checked(*fitted_rows(posterior))  # type: ignore[arg-type]
    rows = at_most(len(x), _MAX_CHECKED)
    count = f"{len(rows):,}" + f" of the {len(x):,}" * (len(rows) < len(x))
    which = f"{count} fitted pairs" if source is None else f"{count} pairs of {source}"
    _, sigma, z = posterior._inputs(x, features, sigma).take(rows)
    pairs = Rows(x[rows], y[rows], sigma, None if z is None else Encoded(z))  # type: ignore[arg-type]
    caveat = " Fitted pairs flatter a fit." if source is None else ""
    estimates = tag("pre", reword(str(summary)))
    return page(
        f"{name}: otsos report",
        tag("h1", name),
        remark(_model(posterior)),
        _verdict(posterior, summary, _accuracy(posterior, pairs, which) + caveat, reword),
        *_map(posterior, coastlines),
        tag("h2", "Cells"),
        *_cells(posterior),
        *_field(summary),
        *_effects(summary),
        tag("h2", "Checks"),
        *_checks(posterior, summary, pairs, which),
        tag("h2", "Settings"),
        table(["Setting", "Value"], _settings(posterior, summary)),
        tag("details", tag("summary", "All estimates, with intervals"), estimates),
        remark(f"Made by otsos {otsos.__version__}."),
    )


def _model(posterior: Posterior) -> str:
    (n, dim), settings = posterior.x.shape, posterior.settings
    space = {2: "the circle", 3: "the sphere"}.get(dim, f"the sphere in {dim} dimensions")
    cells = posterior._representative.num_occupied
    if overlapping(posterior):
        meaning = "Cells overlap, and each pair follows the rule of one of them."
    elif settings.field:
        meaning = "Each place follows the rule of one cell, plus a smooth field."
    elif settings.soft:
        meaning = "Each place follows a weighted average of the cells' rules."
    else:
        meaning = "Each place follows the rule of one cell."
    return (
        f"{n:,} pairs on {space}, in {cells} cell{'s' * (cells != 1)}: a {settings.partition} "
        f"partition with {settings.local} maps and {settings.noise} noise. {meaning}"
    )


def _field(summary: Summary) -> list[Element]:
    if (field := summary.field) is None:
        return []
    size, length = (angle(np.radians(field[name]["estimate"])) for name in ("size", "length"))
    text = (
        f"The field moves a place by about {size} along each axis, and changes over about "
        f"{length}. Of the motion that one rotation leaves, the cells explain {{cells:.0%}}, the "
        "field {field:.0%} and the noise {noise:.0%}."
    )
    return [tag("h2", "Smooth field"), tag("p", text.format(**field["shares"]))]


def _effects(summary: Summary) -> list[Element]:
    rows = []
    for name, one in (summary.effects or {}).items():
        interval = f"{angle(one['lower'])} to {angle(one['upper'])}"
        rows.append([name, angle(one["effect"]), interval, _words(one["idle"])])
    header = ["Feature", "Moves a prediction by", "95% interval", "Idle"]
    note = remark("The map shows each feature at a typical value.")
    return [tag("h2", "Features"), table(header, rows), note] if rows else []


def _accuracy(posterior: Posterior, pairs: Rows, which: str) -> str:
    move, miss = pairs.move_and_miss(posterior)
    covered = posterior.caps(pairs.x, 0.9, **pairs.known).contains(pairs.y).mean()  # type: ignore[arg-type]
    return (
        f"On {which}, half of the predictions miss by less than {angle(miss)}; assuming no "
        f"movement would miss by {angle(move)}. The 90% caps around the predictions hold "
        f"{covered:.0%} of the responses."
    )


def _verdict(
    posterior: Posterior, summary: Summary, accuracy: str, reword: Callable[[str], str]
) -> Element:
    found, kind = summary.diagnostics, "verdict doubtful"
    if posterior.settings.prior_only:
        headline = "These are draws from the prior: the responses were not used."
    elif found.converged:
        headline, kind = "The fit has converged.", "verdict"
    else:
        headline = "Take care: the fit has not converged."
    # What can be trusted is the part of the diagnosis that every reader needs.
    sentences = re.split(r"(?<=\.) (?=[A-Z])", found.message.removeprefix("Not converged: "))
    trust = " ".join(text for text in sentences if "trust" in text.lower())
    disputed = f"{len(found.disputed_rows)} disputed rows"
    trust = trust.replace("diagnostics().disputed_rows", disputed)
    message = " ".join(text for text in sentences if "trust" not in text.lower())
    advice = [text for text in (*summary.notes, *summary.cautions) if text != found.message]
    lead = tag("p", tag("strong", headline), " ", reword(trust))
    details = (remark(reword(text[:1].upper() + text[1:])) for text in [message, *advice])
    return tag("section", lead, tag("p", accuracy), *details, class_=kind)


def _map(posterior: Posterior, coastlines: bool) -> list[Element]:
    if (dim := posterior.x.shape[1]) > 3:
        return [remark(f"Directions in {dim} dimensions have no map.")]
    ax = circle(posterior) if dim == 2 else overview(posterior, coastlines=coastlines)
    caption = "A cell is an area whose pairs move by one rule. Each cell has its own colour."
    return [picture(ax, "The cells, with predictions and their regions", caption)]


def _cells(posterior: Posterior) -> list[Element]:
    x, y, features = posterior.x, posterior.y, own_features(posterior)
    labels = pair_labels(posterior)
    misses = angle_between(posterior.predict(x, features=features), y)
    shares = posterior.shares(x, features=features)
    rows = []
    for cell in np.unique(labels[labels >= 0]).tolist():
        own, tint = labels == cell, to_hex((_style.color(cell), _style.TINT), keep_alpha=True)
        style = f"background: {tint}; border-color: {_style.ink(cell)}"
        row: list[Content] = [tag("span", str(cell), class_="swatch", style=style)]
        row += [f"{own.sum():,}", _place(mean_direction(x[own]))]
        row.append(_move(x[own], y[own], posterior._clockwise))
        rows.append([*row, angle(np.median(misses[own])), f"{shares[own, cell].mean():.0%}"])
    note = (
        "Moves and misses are medians over a cell's fitted pairs. The share is how much those "
        "pairs belong to this cell: it is low where cells overlap, or the draws disagree on them."
    )
    if posterior.settings.outliers:
        note += f" Outliers belong to no cell: {np.sum(labels < 0):,} of the pairs."
    header = ["Cell", "Pairs", "Centre", "Typical move", "Typical miss", "Share"]
    return [table(header, rows), remark(note)]


def _place(point: Float[np.ndarray, " d"]) -> str:
    if len(point) == 2:
        return f"{np.angle(point @ [1, 1j], deg=True) % 360:.1f}°"
    if len(point) == 3:
        lon, lat = np.round(to_lonlat(point), 2).tolist()
        return f"{latitude(lat)}, {longitude(lon)}"
    return f"({', '.join(f'{value:z.2f}' for value in point[:4])}{', ...' * (len(point) > 4)})"


def _move(starts: Float[np.ndarray, "m d"], ends: Float[np.ndarray, "m d"], clockwise: bool) -> str:
    """The median length, and the way if most moves share one."""
    length, dim = angle(np.median(angle_between(starts, ends))), starts.shape[1]
    if dim == 2:
        turn = np.sign(np.angle((ends @ [1, 1j]) / (starts @ [1, 1j]))).mean()
        if abs(turn) > 0.7:
            return f"{length} {'clockwise' if (turn > 0) == clockwise else 'anticlockwise'}"
    elif dim == 3:
        east, north = np.vecdot(compass(starts), heading(starts, ends)[:, None]).mean(axis=0)
        if math.hypot(east, north) > 0.7:
            bearing = round(math.degrees(math.atan2(east, north))) % 360
            return f"{length} {_WINDS[round(bearing / 45) % 8]} (bearing {bearing:03d})"
    return length if dim > 3 else f"{length}, in several directions"


def _checks(posterior: Posterior, summary: Summary, pairs: Rows, which: str) -> list[Element]:
    (x, y, sigma, features), found = pairs, summary.diagnostics
    caption = (
        f"Are the stated chances right? For {which}, the line should stay in the grey band. "
        "Above it the fit is too cautious, and below it too sure."
    )
    ax = coverage(posterior, x, y, sigma=sigma, features=features)
    pictures = [picture(ax, "Observed against stated coverage", caption)]
    if x.shape[1] <= 3:
        caption = "How do predictions miss? The misses should gather evenly around zero."
        ax = residuals(posterior, x, y, features=features)
        pictures.append(picture(ax, "The residuals", caption))
    caption = "Do independent runs agree? Their lines should overlap, with no drift."
    pictures.append(picture(trace(posterior), "Each chain's log-likelihood", caption))
    rows = [
        [name.replace("_", " "), show_rhat(rhat), f"{found.ess_bulk[name]:.0f}".replace("nan", "-")]
        for name, rhat in found.rhat.items()
    ]
    note = "R-hat is 1 if the runs agree. Effective draws count the independent information."
    mixing = table(["Quantity", "R-hat", "Effective draws"], rows)
    return [tag("div", *pictures, tag("figure", mixing, tag("figcaption", note)), class_="checks")]


def _settings(posterior: Posterior, summary: Summary) -> list[list[str]]:
    reading = dict(posterior._reading)
    columns = {
        f"columns of {side}": [name for each in sets for name in each["names"]]
        for side, sets in reading.pop("columns", {}).items()
    }
    reading.pop("named", None)
    entries = summary.model | columns | {name: value for name, value in reading.items() if value}
    return [[name, _words(value)] for name, value in entries.items()]


def _words(value: Any) -> str:
    if isinstance(value, dict):
        return "; ".join(
            f"{name} {_words(item)}" for name, item in value.items() if item is not None
        )
    if isinstance(value, list):
        return ", ".join(map(_words, value))
    if isinstance(value, bool) or value is None:
        return {True: "yes", False: "no", None: "-"}[value]
    return f"{value:.4g}" if isinstance(value, float) else str(value)
