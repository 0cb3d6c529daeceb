"""A self-contained web page, built as a tree so that all text is escaped when it is written."""

import base64
import io
from collections.abc import Iterable, Sequence
from importlib import resources
from typing import cast
from xml.etree.ElementTree import Element, tostring

import matplotlib.pyplot as plt
from matplotlib.axes import Axes
from matplotlib.figure import Figure

Content = Element | str

# The browser is told to run nothing and fetch nothing, whatever the page might come to hold.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_DPI = 170


def tag(name: str, /, *children: Content, **attributes: str) -> Element:
    """An element. Attributes drop a final underscore, as in ``class_``."""
    element = Element(name, {key.rstrip("_"): value for key, value in attributes.items()})
    for child in children:
        if not isinstance(child, str):
            element.append(child)
        elif len(element):
            element[-1].tail = (element[-1].tail or "") + child
        else:
            element.text = (element.text or "") + child
    return element


def remark(text: str) -> Element:
    """A paragraph in a quiet colour."""
    return tag("p", text, class_="quiet")


def table(header: Sequence[str], rows: Iterable[Iterable[Content]]) -> Element:
    """A table that scrolls sideways on a narrow screen."""
    head = tag("tr", *(tag("th", name, scope="col") for name in header))
    body = (tag("tr", *(tag("td", value) for value in row)) for row in rows)
    return tag("div", tag("table", tag("thead", head), tag("tbody", *body)), class_="scroll")


def picture(ax: Axes, description: str, caption: str) -> Element:
    """The figure of `ax`, embedded and closed."""
    figure, stream = cast(Figure, ax.figure), io.BytesIO()
    try:
        figure.savefig(stream, format="png", dpi=_DPI, bbox_inches="tight")
    finally:
        plt.close(figure)
    source = "data:image/png;base64," + base64.b64encode(stream.getvalue()).decode()
    return tag("figure", tag("img", src=source, alt=description), tag("figcaption", caption))


def page(title: str, *body: Element) -> str:
    """The text of a whole page."""
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", **{"http-equiv": "Content-Security-Policy"}, content=_POLICY),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("title", title),
        tag("style", resources.files(__package__).joinpath("report.css").read_text("ascii")),
    )
    document = tag("html", head, tag("body", *body), lang="en")
    return f"<!DOCTYPE html>\n{tostring(document, encoding='unicode', method='html')}\n"
