"""Every example in the README and the manual runs."""

import re
import signal
import sys
import warnings
from pathlib import Path

import cv2
import numpy as np
import pytest
from helpers import noisy, photo

from torchgsr._cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE
    )


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    image = np.uint8(255 * noisy(photo(48, 3), 0.03).clamp(0, 1).permute(1, 2, 0).numpy())
    Path("photos").mkdir()
    for name in ("photo.png", "photos/a.jpg"):
        cv2.imwrite(name, image)
    cv2.imwrite("scratches.png", 255 * np.eye(48, dtype=np.uint8))
    cv2.imwritemulti("stack.tif", list(16 * image.transpose(2, 0, 1).astype(np.uint16)))


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name
)
@pytest.mark.filterwarnings("error:sigma=")
def test_python_examples(page):
    exec(compile("\n".join(blocks(page, "python")), page.name, "exec"), {})


@pytest.mark.parametrize("line", blocks(ROOT / "docs" / "command-line.md", "sh")[0].splitlines())
def test_commands(line, monkeypatch):
    monkeypatch.setattr(sys, "argv", line.split())
    monkeypatch.setattr(signal, "signal", lambda *_: None)
    with warnings.catch_warnings(), pytest.raises(SystemExit) as stop:
        main()
    assert stop.value.code == 0


def test_ci_runs_the_readmes_test_command():
    (command,) = (
        line for block in blocks(PAGES[0], "sh") for line in block.splitlines() if "pytest" in line
    )
    assert command in (ROOT / ".ci" / "run").read_text()
