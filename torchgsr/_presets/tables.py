"""The tuned constants: text tables beside this file, which `benchmarks.tuning` rewrites."""

from functools import cache
from pathlib import Path
from typing import Any

Row = dict[str, Any]


def table_path(name: str) -> Path:
    return Path(__file__).with_name(f"{name}.txt")


def _cell(text: str) -> int | float | str:
    if text.isdigit():
        return int(text)
    try:
        return float(text)
    except ValueError:
        return text


@cache
def load_table(name: str) -> list[Row]:
    lines = table_path(name).read_text(encoding="utf-8").splitlines()
    header, *rows = (line.split() for line in lines if line and not line.startswith("#"))
    return [dict(zip(header, map(_cell, row), strict=True)) for row in rows]


def read_table(name: str, **wanted: Any) -> list[Row]:
    """The rows whose columns have the `wanted` values."""
    return [row for row in load_table(name) if wanted.items() <= row.items()]
