"""Predict each row of a table from a saved fit.

The output is in the table's own coordinates. It carries the table's other columns, and
adds the prediction, its cell, and the radius of its cap, by default at 99%. If the table
has responses too, it adds each one's error. Columns and units are the fit's own,
unless flags say otherwise.
"""

from otsos._cli import options
from otsos._cli.console import Report, tell
from otsos._cli.files import fit_and_table, fitted_features, open_fit, read_new_rows
from otsos._cli.options import PATH, Option, Values, given
from otsos._cli.outputs import check_outputs, check_table, write_table

HELP = "predict from a saved fit, as CSV or xlsx"
USAGE = "FIT FILE [--out TABLE] [options]"
EXAMPLES = (
    "otsos predict fit.nc new.csv --out predictions.csv",
    "otsos predict fit.nc hurdat2.txt --last 100 --level 0.9",
)
_STATISTIC = Option(
    "statistic", options.one_of("mean", "median", "mode"), "NAME", "mean (default), median or mode"
)
_SURE = 0.75
_CAPS = (options.LEVEL, options.OF, options.ASSIGNMENT, options.KEY)
OPTIONS = {
    "data": fit_and_table("a table of covariates, or of pairs", required=True),
    "results": (
        Option("out", PATH, "TABLE", "a .csv or .xlsx file to write (default: standard output)"),
        options.EXACT_TEXT,
        _STATISTIC,
        *_CAPS,
    ),
}


def run(values: Values) -> Report:
    from otsos._posterior.export.prediction_table import prediction_table
    from otsos._readers.tables.writer import format_csv

    exact = given(values, options.EXACT_TEXT)
    check_table("--out", values.get("out", ""))
    check_outputs(values)
    posterior = open_fit(values)
    rows = read_new_rows(values, posterior)
    features = fitted_features(posterior, rows)
    columns = prediction_table(
        posterior, rows, features=features, **given(values, _STATISTIC, *_CAPS)
    )
    unsure = sum(certainty < _SURE for certainty in columns["cell_certainty"])
    if unsure and not posterior.settings.soft and "statistic" not in values:
        tell(
            f"the cell is in doubt for {unsure} of {len(rows.x)} rows, where a mean can fall "
            "between two cells' predictions; see cell_certainty, or try --statistic mode"
        )
    fields = {"read": rows.description, "out": values.get("out"), "columns": columns}
    if "out" not in values:
        return Report(format_csv(columns, **exact).removesuffix("\n"), fields)
    write_table(values["out"], columns, **exact)
    return Report(f"Wrote {len(rows.x)} predictions to {values['out']}", fields)
