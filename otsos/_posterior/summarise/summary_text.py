"""A `Summary` as a data frame, as HTML, or as ASCII with numbers rounded to their uncertainty."""

import dataclasses
import html
import math
import textwrap
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from otsos._model.prior import Prior
from otsos._posterior.export.plain import as_frame, as_html, plain
from otsos._posterior.records import Settings
from otsos._posterior.space import Space
from otsos._posterior.summarise.estimates import LEVEL

if TYPE_CHECKING:
    import pandas as pd

Record = dict[str, Any]
_WIDTH = 96
_MAX_PRINTED_DIM = 4
# These repeat a rotation's pole and angle, and would make its row too wide to read.
_REDUNDANT_FOR_ROTATIONS = ("matrix", "rotation_vector")


def format_summary(summary: Record) -> str:
    """The attributes of a `Summary`, as paragraphs."""
    sections = [_model(summary["model"]), _noise(summary)]
    if boundaries := summary["boundaries"]:
        values = [_interval(boundaries[name]) for name in ("width", "omega")]
        sections.append(_table("Boundaries", ["width, from 10% to 90%", "omega"], [values]))
    if summary["field"]:
        sections.append(_field(summary["field"]))
    if summary["effects"]:
        sections.append(_effects(summary["effects"], summary["model"]["response"] == "direction"))
    if summary["k_probabilities"] and summary["occupied_probabilities"]:
        sections.append(_cell_counts(summary["k_probabilities"], summary["occupied_probabilities"]))
    sections += [_cells(summary["cells"]), *_maps(summary["cells"], summary["model"])]
    if summary["model"]["local_noise"]:
        rows = [[c["label"], *map(_interval, c["noise"].values())] for c in summary["cells"]]
        sections.append(_table("Noise by cell", ["cell", *summary["cells"][0]["noise"]], rows))
    sections.append(f"Diagnostics\n{textwrap.indent(str(summary['diagnostics']), '  ')}")
    if summary["screening"]:
        sections.append(_screening(summary["screening"]))
    sections += [textwrap.fill(f"Note: {note}", _WIDTH) for note in summary["notes"]]
    sections += [textwrap.fill(f"Caution: {text}", _WIDTH) for text in summary["cautions"]]
    return "\n\n".join(sections)


def _model(model: Record) -> str:
    k = f"k inferred up to {model['k']}" if model["infer_k"] else f"k = {model['k']}"
    default = plain(dataclasses.asdict(Prior()))
    changed = [f"{name} = {v}" for name, v in model["prior"].items() if v != default[name]]
    sense = ", clockwise" * model["clockwise"]
    partition = f"{model['partition']}, " * (model["partition"] != Settings.partition)
    extras = (
        ", a smooth field" * model["field"]
        + ", known errors" * model["known_errors"]
        + ", outliers" * model["outliers"]
    )
    omega = "inferred" if model["infer_omega"] else f"= {model['omega']:.3g}"
    spaces, noise = f"on S^{model['dim'] - 1}", model["noise"]
    if model["response_shape"] is not None:
        space = Space(model["response_shape"], model["response"] == "direction")
        spaces = f"from S^{model['dim'] - 1} to {space.name}"
        noise = noise if space.is_sphere else noise.replace("vmf", "normal")
    lines = [
        f"{model['n']} pairs {spaces}; {partition}{k}, {model['local']} maps, "
        f"{noise} noise{' per cell' * model['local_noise']}{extras}, omega {omega}",
        f"{model['num_chains']} x {model['num_draws']} draws, num_warmup = {model['num_warmup']}, "
        f"thin = {model['thin']}; prior: {', '.join(changed) or 'default'}",
        f"Brackets and radii hold {LEVEL:.0%} of the draws. Angles are in degrees{sense}.",
    ]
    if model["prior_only"]:
        lines.append("These are draws from the prior: the responses were not used.")
    return "\n".join(textwrap.fill(line, _WIDTH) for line in lines)


def _noise(summary: Record) -> str:
    values = {name: _interval(record) for name, record in summary["noise"].items()}
    if summary["model"]["local_noise"]:
        return _table("Noise, averaged over the cells", [*values], [[*values.values()]])
    if (known := summary["model"]["prior"]["kappa"]) is not None:
        values["kappa"] = f"{known:g} (known)"
    return _table("Noise", [*values], [[*values.values()]])


def _field(field: Record) -> str:
    values = [_interval(field["size"]), _interval(field["length"]), field["knots"]]
    shares = ", ".join(f"{name} {share:.1%}" for name, share in field["shares"].items())
    table = _table("Smooth field", ["size", "length", "knots"], [values])
    return f"{table}\n  Shares of the motion that one map leaves: {shares}"


def _effects(effects: dict[str, Record], angles: bool) -> str:
    unit, rows = np.degrees(1) if angles else 1, []
    for name, one in effects.items():
        size = _bracket(*(unit * one[part] for part in ("effect", "lower", "upper")))
        rows.append(
            [name, one["kind"], size, f"{one['relative']:.2f}", "yes" * one["idle"] or "no"]
        )
    header = ["feature", "kind", "moves the prediction by", "over the residual", "idle"]
    return _table("Features", header, rows)


def _screening(screening: Record) -> str:
    most = max((model.get("pairs", 0) for model in screening["candidates"]), default=0)
    rows = [
        [
            "smooth" if model.get("smooth") else model["partition"],
            model["local"],
            "up to " * (model.get("smooth", False) and model["k"] > 1) + str(model["k"]),
            model["noise"] + " per cell" * model["local_noise"],
            f"{model['log_score']:.3f}",
            f"{model['difference']:z.3f} ({model['difference_se']:.3f})",
            "<- chosen" if model["chosen"] else "one fold" * (model.get("pairs", 0) < most),
        ]
        for model in screening["candidates"]
    ]
    header = ["model", "maps", "k", "noise", "log score", "less the best (se)", ""]
    table = _table("Models tried, by held-out log score for each pair", header, rows)
    rule = "  The simplest within one standard error is chosen: first the cells, then the noise."
    lines = [*map(str.rstrip, table.splitlines()), rule, f"  To repeat it: {screening['call']}"]
    return "\n".join(lines)


def _cell_counts(cells: dict[int, float], occupied: dict[int, float]) -> str:
    rows = [
        [number, f"{cells.get(number, 0):.3f}", f"{occupied.get(number, 0):.3f}"]
        for number in sorted({*cells, *occupied})
    ]
    return _table("Posterior probability of the number of cells", ["k", "all", "occupied"], rows)


def _cells(cells: list[Record]) -> str:
    rows = [
        [
            f"{cell['label']} ({cell['name']})" if "name" in cell else cell["label"],
            "{estimate} [{lower:.0f}, {upper:.0f}]".format(**cell["size"]),
            _direction(cell["center"], with_radius=cell["determined"]),
            f"{cell['support']:.0%}",
        ]
        for cell in cells
    ]
    return _table("Cells", ["cell", "size", "centre of covariates", "support"], rows)


def _maps(cells: list[Record], model: Record) -> list[str]:
    determined = [cell for cell in cells if cell["determined"]]
    affine = model["response_shape"] is not None
    sections = [_map_tables(determined, model["clockwise"], affine)] if determined else []
    if labels := [str(cell["label"]) for cell in cells if not cell["determined"]]:
        text = (
            f"The map is undetermined in cell{'s' * (len(labels) > 1)} {', '.join(labels)}: "
            "too few pairs, or too little support."
        )
        sections.append(textwrap.fill(text, _WIDTH))
    return sections


def _map_tables(cells: list[Record], clockwise: bool, affine: bool) -> str:
    if "euler_pole" in cells[0]:
        poles = [[c["label"], _direction(c["euler_pole"]), _interval(c["angle"])] for c in cells]
        vectors = [[c["label"], *_entries(c["rotation_vector"])] for c in cells]
        first = _table("Rotations", ["cell", "Euler pole", "anticlockwise angle"], poles)
        return f"{first}\n\n{_table('Rotation vectors (radians)', ['cell', *'xyz'], vectors)}"
    if "angle" in cells[0]:
        angles = [[cell["label"], _interval(cell["angle"])] for cell in cells]
        sense = "clockwise" if clockwise else "anticlockwise"
        return _table("Rotations", ["cell", f"{sense} angle"], angles)
    height, width = np.shape(cells[0]["matrix"]["estimate"])
    if width > _MAX_PRINTED_DIM:
        return f'Each cell\'s {height} x {width} matrix is in .cells[label]["matrix"].'
    rows = [
        ["" if number else cell["label"], *entries]
        for cell in cells
        for number, entries in enumerate(_entries(cell["matrix"]))
    ]
    title = "Matrices" + " [A b] of x -> A x + b" * affine
    return _table(title, ["cell", *(f"column {j}" for j in range(width))], rows)


def _table(title: str, header: list[str], rows: list[list[Any]]) -> str:
    texts = [header, *([str(value) for value in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*texts, strict=True)]
    return "\n  ".join([title, *("   ".join(map(str.rjust, row, widths)) for row in texts)])


def _entries(record: Record) -> list[Any]:
    """The text of each entry of an interval for a vector or a matrix."""
    entries = np.vectorize(_bracket, otypes=[object])
    return entries(record["estimate"], record["lower"], record["upper"]).tolist()


def _interval(record: Record) -> str:
    return _bracket(record["estimate"], record["lower"], record["upper"])


def _bracket(estimate: float, lower: float, upper: float) -> str:
    if not all(value is not None and math.isfinite(value) for value in (estimate, lower, upper)):
        return "undetermined"
    # A skewed interval, such as that of the degrees of freedom, needs the digits of its short side.
    width = min(upper - lower, 4 * abs(estimate - lower) or math.inf)
    style = ".3g" if abs(estimate) >= 1e6 else f"z.{_decimals(width)}f"
    return f"{estimate:{style}} [{lower:{style}}, {upper:{style}}]"


def _direction(record: Record | None, with_radius: bool = True) -> str:
    if record is None:
        return "-"
    radius = record["radius"]
    style = f"z.{max(1, _decimals(radius))}f"
    if "lon" in record:
        place = f"lon {record['lon']:{style}}, lat {record['lat']:{style}}"
    elif "angle" in record:
        place = f"{record['angle']:{style}}"
    else:
        shown = [f"{value:z.2f}" for value in record["vector"][:_MAX_PRINTED_DIM]]
        place = f"({', '.join(shown)}{', ...' * (len(record['vector']) > len(shown))})"
    return f"{place} (radius {radius:{style}})" if with_radius else place


def _decimals(width: float) -> int:
    """Enough decimals to give `width` two digits; a width that is only rounding gets two."""
    return max(0, 1 - math.floor(math.log10(width))) if width > 1e-12 else 2


def cells_frame(cells: list[Record]) -> "pd.DataFrame":
    """A row for each of `Summary.cells`, with a column for each number in it."""
    rows = {cell["label"]: dict(_columns("", cell)) for cell in cells}
    return as_frame(rows, "cell").drop(columns="label")


def summary_html(summary: Record) -> str:
    """The attributes of a `Summary`: the model and the verdict first, then the tables."""
    cells = cells_frame(summary["cells"])
    if "angle" in cells:
        cells = cells.loc[:, ~cells.columns.str.startswith(_REDUNDANT_FOR_ROTATIONS)]
    text = format_summary(summary)
    parts = [text.partition("\n\n")[0], summary["diagnostics"].message, cells]
    parts.append(as_frame(summary["noise"], "noise"))
    if summary["boundaries"]:
        parts.append(as_frame(summary["boundaries"], "boundaries"))
    if field := summary["field"]:
        parts.append(as_frame({name: field[name] for name in ("size", "length")}, "smooth field"))
    if summary["effects"]:
        parts.append(as_frame(summary["effects"], "feature"))
    if screening := summary["screening"]:
        parts.append(as_frame(dict(enumerate(screening["candidates"])), "model tried"))
        parts.append(f"To repeat the choice: {screening['call']}")
    parts += [f"Note: {note}" for note in summary["notes"]]
    parts += [f"Caution: {caution}" for caution in summary["cautions"]]
    whole = f"<details><summary>The whole summary</summary><pre>{html.escape(text)}</pre></details>"
    return f"{as_html(*parts)}\n{whole}"


def _columns(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """Flatten a record. An interval gives `name`, `name_lower` and `name_upper`."""
    if isinstance(value, dict) and "estimate" in value:
        for index in np.ndindex(np.shape(value["estimate"])):
            entry = "_".join([name, *(str(i + 1) for i in index)])
            for part, suffix in (("estimate", ""), ("lower", "_lower"), ("upper", "_upper")):
                yield entry + suffix, np.array(value[part], object)[index]
    elif isinstance(value, dict):
        has_angles = "lon" in value or "angle" in value
        for part, item in value.items():
            if not (part == "vector" and has_angles):
                yield from _columns(f"{name}_{part}" if name else part, item)
    elif isinstance(value, list):
        for number, item in enumerate(value, start=1):
            yield from _columns(f"{name}_{number}", item)
    elif value is not None:
        yield name, value
