"""A report as HTML, for a notebook. Every text goes through `_text`, so none can become markup."""

from base64 import b64encode
from collections.abc import Iterable, Sequence
from dataclasses import astuple, fields
from html import escape
from typing import TYPE_CHECKING

from .._kept_plan import PassSettings
from . import sentences
from .pictures import panels

if TYPE_CHECKING:
    from .report import Report

_LEFT = 'style="text-align:left;vertical-align:top"'
# Notebooks take text between dollar signs for a formula, except under these classes.
_NO_FORMULAS = 'class="tex2jax_ignore mathjax_ignore"'


def of(report: "Report") -> str:
    checks = [
        (one.check, one.first, one.last, one.limit, "passed" if one.passed else "failed")
        for one in report.checks
    ]
    passes = [(n, *astuple(one)) for n, one in enumerate(report.plan.schedule, 1)]
    parts = [
        _table((), sentences.about(report).items()),
        _pictures(report),
        _folded("Passes", ["#", *(one.name for one in fields(PassSettings))], passes),
        _folded("Checks", ["Check", "First", "Last", "Limit", ""], checks),
        _folded("Times", ["Step", "Seconds"], list(report.times.items())),
    ]
    return f"<div {_NO_FORMULAS}>{''.join(parts)}</div>"


def _text(value: object) -> str:
    text = escape(f"{value:.3g}" if isinstance(value, float) else str(value))
    return text.replace("$", "<span>$</span>").replace("\\", "<span>\\</span>")


def _table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    def line(tag: str, cells: Sequence[object]) -> str:
        return f"<tr>{''.join(f'<{tag} {_LEFT}>{_text(one)}</{tag}>' for one in cells)}</tr>"

    body = "".join(line("td", row) for row in rows)
    return f'<table style="margin-left:0">{line("th", header) * bool(header)}{body}</table>'


def _folded(title: str, header: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    return f"<details><summary>{title}</summary>{_table(header, rows)}</details>" * bool(rows)


def _pictures(report: "Report") -> str:
    figures = "".join(
        f'<figure style="margin:0 6px 6px 0"><img alt="{escape(title)}" width="256" '
        f'style="image-rendering:pixelated" src="data:image/png;base64,{b64encode(png).decode()}">'
        f"<figcaption>{_text(title)}</figcaption></figure>"
        for title, png in panels(report._before, report._after).items()
    )
    return f'<div style="display:flex;flex-wrap:wrap">{figures}</div>'
