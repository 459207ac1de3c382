"""HTML: the pieces of a report that opens offline, and a result's view in Jupyter. Users' text stays text."""

import sys
import weakref
from base64 import b64encode
from collections.abc import Sequence
from html import escape

import pandas as pd
import xarray as xr

STYLE = """
body {font: 16px/1.5 system-ui, sans-serif; max-width: 60em; margin: 2em auto; padding: 0 1em; color: #222}
p, h1, li, td {overflow-wrap: anywhere}
img {max-width: 100%}
figure {margin: 2em 0}
figcaption {color: #555}
.warning {background: #fde9d9; padding: .5em 1em}
table {border-collapse: collapse; margin: 1em 0}
td, th {padding: .2em .9em; text-align: left}
tr {border-bottom: 1px solid #ddd}
@media (max-width: 45em) {
  thead, td:empty {display: none}
  table, tbody, tr, td {display: block; padding: .1em 0}
  td::before {content: attr(data-label) ": "; color: #555}
}
"""
FIGURE_NEEDS = {"bed", "basal_stress", "thickness", "grounded", "has_ice", "bed_picks"}


def paragraph(text: str, *, warning: bool = False) -> str:
    return f'<p class="warning">{escape(text)}</p>' if warning else f"<p>{escape(text)}</p>"


def folded(heading: str, items: Sequence[str]) -> str:
    listed = "".join(f"<li>{escape(item)}</li>" for item in items)
    return f"<details><summary>{escape(heading)}</summary><ul>{listed}</ul></details>"


def table(rows: pd.DataFrame) -> str:
    """On a narrow screen, each row becomes a list of its labelled cells."""
    labels = [escape(str(name)) for name in rows.columns]
    lines = ["<table><thead><tr>", *(f"<th>{label}</th>" for label in labels), "</tr></thead><tbody>"]
    for row in rows.astype(str).itertuples(index=False):
        cells = (f'<td data-label="{label}">{escape(cell)}</td>' for label, cell in zip(labels, row, strict=True))
        lines.append(f"<tr>{''.join(cells)}</tr>")
    return "\n".join([*lines, "</tbody></table>"])


def figure(png: bytes, caption: str) -> str:
    image = f'<img src="data:image/png;base64,{b64encode(png).decode()}" alt="{escape(caption)}">'
    return f"<figure>{image}<figcaption>{escape(caption)}</figcaption></figure>"


def page(title: str, parts: Sequence[str]) -> str:
    head = [
        '<!doctype html><html lang="en"><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{escape(title)}</title><style>{STYLE}</style>",
    ]
    return "\n".join([*head, f"<h1>{escape(title)}</h1>", *parts, "</html>\n"])


def as_html(data: xr.Dataset) -> str:
    """xarray's own view, under a figure if the data are a whole result of `infer` or `calibrate`."""
    whole = set(data.data_vars) >= FIGURE_NEEDS and "grounding_line" in data.attrs
    if not (whole and data.bed.dims == ("member", "distance")):
        return data._repr_html_()
    from icelib.plots import section  # loads matplotlib
    from icelib.plots.style import as_png

    image = b64encode(as_png(section(data), 80)).decode()
    return f'<img src="data:image/png;base64,{image}" alt="The inferred bed and basal stress">{data._repr_html_()}'


def with_figure_in_jupyter(result: xr.Dataset) -> xr.Dataset:
    """Have IPython show this one result with `as_html`, for as long as it lives. Other data sets are left alone."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    if shell is not None:
        printers = shell.display_formatter.formatters["text/html"].singleton_printers
        printers[id(result)] = as_html
        weakref.finalize(result, printers.pop, id(result), None)
    return result
