"""Results as the plain values that strict JSON allows, as data frames, and as HTML tables."""

import html
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    import pandas as pd


def plain(value: Any) -> Any:
    """Copy `value` with lists for arrays and tuples, and None for NaN and infinity."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(name): plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def as_frame(rows: Mapping[Any, Mapping[str, Any]], index: str) -> "pd.DataFrame":
    """A row for each record, under its key. None becomes NaN, so that columns stay numeric."""
    import pandas as pd  # Slow to import.

    records = [{n: np.nan if v is None else v for n, v in row.items()} for row in rows.values()]
    return pd.DataFrame(records, pd.Index(list(rows), name=index))


def as_html(*parts: "str | pd.DataFrame") -> str:
    """Paragraphs and tables. Both are escaped, since they may quote a user's file."""
    return "\n".join(
        f"<p>{html.escape(part)}</p>"
        if isinstance(part, str)
        else part.to_html(float_format="{:.5g}".format, na_rep="", border=0)
        for part in parts
    )
