"""A page of warnings, tables, figures and settings that needs no other file."""

import base64
import io
import math
import warnings
from collections.abc import Callable, Sequence
from html import escape
from typing import Any, NamedTuple

_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1a1a1a; background: white;
  max-width: 1080px; margin: 2em auto; padding: 0 1em; overflow-wrap: anywhere }
h2 { border-bottom: 1px solid #ccc; margin-top: 1.6em }
.grid { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(100%, 420px), 1fr));
  gap: 1.5em 2.5em; align-items: start }
figure { margin: 0 } img { width: 100% } figcaption { color: #444; font-size: 14px }
table { border-collapse: collapse; width: 100%; margin-bottom: .5em }
th, td { padding: .25em .5em; border-bottom: 1px solid #e3e3e3; text-align: right }
td { white-space: nowrap } tr > :first-child { text-align: left; white-space: normal }
.warning { border-left: 5px solid #D55E00; background: #fdf1e7; padding: .6em 1em }
pre { background: #f5f5f5; padding: 1em; white-space: pre-wrap }
.tables { columns: 420px; column-gap: 2.5em }
.tables figure { break-inside: avoid; padding-bottom: 1.5em }
"""
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


class Table(NamedTuple):
    caption: str
    header: Sequence[str]
    rows: Sequence[Sequence[str | float]]


class Picture(NamedTuple):
    name: str
    caption: str
    png: bytes


def draw_png(plot: Callable[..., None], *arguments: Any, **options: Any) -> bytes:
    """Run a plot on a figure of its own, apart from pyplot and the user's style."""
    from matplotlib import style
    from matplotlib.figure import Figure

    with style.context("default"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure, file = Figure((5.2, 3.3), dpi=130, layout="constrained"), io.BytesIO()
        plot(figure.add_subplot(), *arguments, **options)
        figure.savefig(file, format="png", metadata={"Software": None})
    return file.getvalue()


def report_html(
    title: str,
    summary: str,
    *,
    cautions: Sequence[str],
    tables: Sequence[Table],
    pictures: Sequence[Picture],
    settings: str,
) -> str:
    """Every text is escaped here, so callers pass it plain."""
    notes = "".join(f'<p class="warning">{escape(caution)}</p>' for caution in cautions)
    return f"""<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="{_POLICY}">
<title>{escape(title)}</title><style>{_STYLE}</style></head>
<body><h1>{escape(title)}</h1><p>{escape(summary)}</p>
<h2>Warnings</h2>{notes or "<p>None.</p>"}
<h2>Scores</h2><div class="tables">{"".join(map(_table, tables))}</div>
<h2>Figures</h2><div class="grid">{"".join(map(_figure, pictures))}</div>
<h2>Settings</h2><pre>{escape(settings)}</pre></body></html>
"""


def _table(table: Table) -> str:
    head = "".join(f"<th>{escape(name)}</th>" for name in table.header)
    rows = "".join(f"<tr>{''.join(map(_cell, row))}</tr>" for row in table.rows)
    return (
        f"<figure><table><tr>{head}</tr>{rows}</table>"
        f"<figcaption>{escape(table.caption)}</figcaption></figure>"
    )


def _cell(value: str | float) -> str:
    if not isinstance(value, str | int):
        value = f"{value:.4g}" if math.isfinite(value) else "undefined"
    return f"<td>{escape(str(value))}</td>"


def _figure(picture: Picture) -> str:
    source = base64.b64encode(picture.png).decode()
    return (
        f'<figure><img alt="{escape(picture.name)}" src="data:image/png;base64,{source}">'
        f"<figcaption>{escape(picture.caption)}</figcaption></figure>"
    )
