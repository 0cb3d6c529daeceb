"""Tables, and their places in a page."""

from collections.abc import Iterable, Sequence

import numpy as np

from benchmarks.store import Result


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def median(results: Sequence[Result], field: str) -> float:
    return float(np.median([result[field] for result in results])) if results else np.nan


def number(value: float) -> str:
    return f"{value:.3f}" if np.isfinite(value) else "-"


def spread(results: Sequence[Result], field: str) -> str:
    """The median, with the least and greatest value in brackets."""
    values = [result[field] for result in results]
    middle = number(median(results, field))
    return f"{middle} ({min(values):.2f}-{max(values):.2f})" if len(values) > 1 else middle


def tally(results: Sequence[Result], field: str = "converged") -> str:
    values = [result[field] for result in results if field in result]
    return f"{sum(values)} of {len(values)}" if values else "-"


def fill(page: str, name: str, text: str) -> str:
    """Replace what lies between the markers of `name`."""
    start, end = f"<!-- {name} -->", f"<!-- /{name} -->"
    before, found, rest = page.partition(start)
    if not found or end not in rest:
        raise ValueError(f"the page has no place for {name}; add the lines {start} and {end}")
    return f"{before}{start}\n\n{text}\n\n{rest[rest.index(end) :]}"
