"""A block model's tables as text."""

import textwrap
from typing import Any

import numpy as np
import pandas as pd

from otsos._readers.tables.table import count
from otsos._selection.reporting import format_table

_WIDTH = 100
# Each printed column's heading, and the form of its cells.
_PLACE = {"lon": "{lon:z.2f}", "lat": "{lat:z.2f}"}
_POLES = {
    "block": "{block}",
    "stations": "{stations}",
    "rms, mm/yr": "{rms:.2f}",
    **_PLACE,
    "radius, deg": "{radius:.2f}",
    "anticlockwise, deg/Myr": "{rate:z.3f} [{rate_low:z.3f}, {rate_high:z.3f}]",
}
_VECTORS = {"block": "{block}"} | {f"w{a}": f"{{w{a}:z.3f}} +- {{sigma_w{a}:.3f}}" for a in "xyz"}
_SLIPS = {
    "blocks": "{first}-{second}",
    **_PLACE,
    "km": "{length_km:.0f}",
    "strike": "{strike:.0f}",
    "right-lateral": "{right_lateral:z.1f} [{right_lateral_low:z.1f}, {right_lateral_high:z.1f}]",
    "opening": "{opening:z.1f} [{opening_low:z.1f}, {opening_high:z.1f}]",
    "probability": "{probability:.2f}",
}


def describe(model: Any, frame: int | str | None, level: float) -> str:
    """What `BlockModel.summary` gives."""
    poles, slips = model.poles(frame, level=level), model.slip_rates(level=level)
    settings, names = model.posterior.settings, model.field.names
    kind = "a smooth field" if settings.field else f"{settings.partition} boundaries"
    where = "the stations' frame" if frame is None else f"the frame of block {frame}"
    sections = [
        f"{count(len(poles), 'block')} among {count(len(model.field), 'station')}, with {kind} "
        f"and a tolerance of {model.tolerance:g} mm/yr\n"
        f"Brackets and radii hold {100 * level:g}% of the draws.",
        f"Euler poles, in {where}\n{_table(poles, _POLES)}",
        f"Angular velocities in mas/yr, with standard deviations\n{_table(poles, _VECTORS)}",
    ]
    if len(slips):
        sections.append(
            "Slip rates in mm/yr, averaged along each boundary. Negative is left-lateral, or "
            f"closing.\n{_table(slips, _SLIPS)}\n"
            "These are differences between rigid motions, with no elastic fault model. They depend "
            "on\nthe boundary's strike: for a mapped fault, use slip_along in Python."
        )
    if len(rows := np.flatnonzero(model._suspects)):
        suspects = (f"row {row}" if names is None else names[row] for row in rows)
        sections.append(textwrap.fill(f"Suspect stations: {', '.join(suspects)}", _WIDTH))
    return "\n\n".join([*sections, textwrap.fill(model.posterior.diagnostics().message, _WIDTH)])


def _table(table: pd.DataFrame, forms: dict[str, str]) -> str:
    """A number that is undefined, and any interval with it, shows as a dash."""
    rows = [list(forms)]
    for row in table.reset_index().to_dict("records"):
        name, *cells = (form.format_map(row) for form in forms.values())
        rows.append([name, *("-" if "nan" in cell else cell for cell in cells)])
    return textwrap.indent(format_table(rows), "  ")
