"""Rewrites the fitted constants: the tables in `_presets`, and `_noise/fitted.py`."""

import os
import re
from pathlib import Path

from torchgsr._noise import fitted
from torchgsr._presets.tables import table_path


def write_table(name: str, cells: list[list[str]], keys: int = 0) -> None:
    """The comments stay. A blank line comes wherever one of the first `keys` columns changes."""
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    path, previous = table_path(name), None
    lines = [line for line in path.read_text("utf-8").splitlines() if line.startswith("#")]
    for line in cells:
        lines += [""] * (line[:keys] != previous) + ["  ".join(map(str.rjust, line, widths))]
        previous = line[:keys]
    draft = path.with_suffix(f".{os.getpid()}")
    draft.write_text("\n".join(lines) + "\n", "utf-8")
    draft.replace(path)


def save_constants(values: dict[str, float]) -> None:
    path = Path(fitted.__file__)
    text = path.read_text("utf-8")
    for name, value in values.items():
        text = re.sub(rf"^{name} = .*", f"{name} = {value}", text, flags=re.MULTILINE)
    path.write_text(text, "utf-8")
