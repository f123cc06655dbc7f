"""Every example in the README, the manual and the docstrings runs, and the figures agree."""

import doctest
import inspect
import re
import signal
import sys
import warnings
from pathlib import Path

import cv2
import numpy as np
import pytest
import torch
from helpers import noisy, photo

import torchgsr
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
    cv2.imwrite("shaken.png", cv2.blur(np.uint8(255 * photo(64)[0].numpy()), (5, 1)))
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


MODULES = [torchgsr, *filter(inspect.ismodule, (getattr(torchgsr, name) for name in dir(torchgsr)))]
PUBLIC = {name: getattr(module, name) for module in MODULES for name in module.__all__}


@pytest.mark.parametrize("name", PUBLIC)
def test_docstring_examples(name):
    names = {"torch": torch, "torchgsr": torchgsr}
    examples = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, names, name, None, 0)
    torch.manual_seed(0)
    failed, attempted = doctest.DocTestRunner(verbose=False).run(examples)
    assert attempted and not failed


def test_the_readmes_figures_are_those_of_the_results():
    """Each row's figures are, in order, in one row of the results that has the same name."""

    def rows(page):
        lines = [line for line in page.read_text("utf-8").splitlines() if line.startswith("| ")]
        return [[cell.strip(" `") for cell in line.split("|")[1:-1]] for line in lines]

    results = rows(ROOT / "docs" / "results.md")
    claims = [row for row in rows(PAGES[0]) if re.fullmatch(r"[\d.]+×?", row[1])]
    assert len(claims) > 6
    for name, *figures in claims:
        candidates = [iter(row[1:]) for row in results if row[0] == name]
        assert any(all(figure in row for figure in figures) for row in candidates), name
