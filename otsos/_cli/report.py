"""Write a self-contained web page about a saved fit: its verdict, map, cells, checks and settings.

The checks use the pairs in FILE if it is given. Otherwise they use the fitted pairs, which
flatter the fit.
"""

from pathlib import Path
from typing import cast

import otsos
from otsos._backend.atomic import atomic_write
from otsos._cli.console import Report
from otsos._cli.files import fit_and_table, fitted_features, open_fit, rows_to_show
from otsos._cli.flags import as_flags
from otsos._cli.options import PATH, Option, Values
from otsos._cli.outputs import check_outputs, open_no_window
from otsos._cli.plot import COASTLINES

HELP = "write a web page about a saved fit"
USAGE = "FIT [FILE] --out PAGE [options]"
EXAMPLES = (
    "otsos report fit.nc --out report.html",
    "otsos report fit.nc hurdat2.txt --last 100 --coastlines --out report.html",
)
OPTIONS = {
    "data": fit_and_table("a table of held-out pairs to check"),
    "page": (Option("out", PATH, "PAGE", "an .html file to write", required=True), COASTLINES),
}


def run(values: Values) -> Report:
    out = values["out"]
    if Path(out).suffix.lower() not in (".html", ".htm"):
        raise ValueError(f"--out {out} names no web page; end it in .html")
    check_outputs(values)
    open_no_window()
    from otsos.plot._report.content import Checked, write_report

    posterior = open_fit(values)
    if values.get("coastlines") and posterior.x.shape[1] != 3:
        raise ValueError("--coastlines needs a fit on the ordinary sphere; leave it out")
    rows = cast("otsos.Pairs | None", rows_to_show(values, posterior, need_responses=True))
    checked = None
    if rows is not None:
        features = fitted_features(posterior, rows)
        checked = Checked(rows.x, rows.y, rows.sigma, features, Path(values["data"]).name)
    page = write_report(
        posterior,
        Path(values["fit"]).name,
        checked,
        coastlines=values.get("coastlines", False),
        # The advice is on the fit, even where this command has a flag of the same name.
        reword=lambda text: as_flags(text, values | {"usable": set()}),
    )
    with atomic_write(out) as temporary:
        # A file's name may hold bytes that are no text.
        temporary.write_text(page, encoding="utf-8", errors="replace")
    return Report(f"Wrote {out}", {"out": out})
