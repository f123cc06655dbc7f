"""No output or input is lost, whatever else happens to the files."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import zarr
from PIL import Image

import torchgsr
from torchgsr import _identity
from torchgsr._cli import stores, tasks
from torchgsr._files import locks
from torchgsr._files.outputs import Output

PIXELS = np.uint8(np.indices((16, 16)).sum(0))
needs_links = pytest.mark.skipif(sys.platform == "win32", reason="links need privileges")


@pytest.fixture(autouse=True)
def inputs(run):
    Image.fromarray(PIXELS).save("a.png")
    make_store("a.zarr")


def make_store(name, pixels=PIXELS):
    group = zarr.create_group(name, zarr_format=2)
    group.create_array("0", data=pixels)
    group.attrs["multiscales"] = [{"axes": ["y", "x"], "datasets": [{"path": "0"}]}]


def names():
    return sorted(path.name for path in Path().iterdir() if not path.name.startswith("a."))


def during_the_work(monkeypatch, action):
    for module, name in (tasks, "denoise"), (stores, "_write"):
        work = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *a, work=work, **k: [action(), work(*a, **k)][1])


@pytest.mark.parametrize("ending", ["png", "zarr"])
def test_a_second_command_is_refused_while_the_first_writes(run, monkeypatch, ending):
    def second():
        with pytest.raises(ValueError, match="another command"), Output(Path(target)).locked():
            pass
        refused.append(True)

    target, refused = f"b.{ending}", []
    with Output(Path(target)).locked():
        assert "another command" in run(f"denoise a.{ending} -o {target} --sigma 0", 1)
    during_the_work(monkeypatch, second)
    run(f"denoise a.{ending} -o {target} --sigma 0")
    assert refused and names() == [target]


def test_a_killed_run_leaves_no_lock_and_its_draft_is_cleared(run):
    holder = (
        f"import pathlib, runpy, sys; lock = runpy.run_path({locks.__file__!r})['lock']\n"
        "with lock(pathlib.Path('.b.png.torchgsr.lock')):\n"
        "    open('.b.png.torchgsr.part', 'w').close(); print(flush=True); sys.stdin.read()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", holder], **pipes) as process:
        process.stdout.readline()
        run("denoise a.png -o b.png --sigma 0", 1)
        torchgsr.io.write_image("b.png", PIXELS)  # It never waits, and touches no other's draft.
        assert len(names()) == 3
        process.kill()
    assert "--overwrite" in run("denoise a.png -o b.png --sigma 0", 1)
    assert names() == ["b.png"]


@pytest.mark.parametrize("flag", ["", " --overwrite"])
def test_what_appears_meanwhile_stays_and_so_does_the_result(run, monkeypatch, flag):
    during_the_work(monkeypatch, lambda: Path("b.png").write_text("theirs"))
    assert "b-2.png" in run(f"denoise a.png -o b.png --sigma 0{flag}", 1)
    assert Path("b.png").read_text() == "theirs"
    assert np.array_equal(Image.open("b-2.png"), PIXELS)
    during_the_work(monkeypatch, lambda: make_store("b.zarr", 0 * PIXELS + 7))
    assert "b-2.zarr" in run(f"denoise a.zarr -o b.zarr --sigma 0{flag}", 1)
    assert (zarr.open_array("b.zarr/0")[:] == 7).all()
    assert np.array_equal(zarr.open_array("b-2.zarr/0"), PIXELS)


def test_a_store_whose_chunks_change_meanwhile_stays(run, monkeypatch):
    make_store("b.zarr")
    during_the_work(monkeypatch, lambda: zarr.open_array("b.zarr/0").set_basic_selection(..., 7))
    assert "b-2.zarr" in run("denoise a.zarr -o b.zarr --sigma 0 --overwrite", 1)
    assert (zarr.open_array("b.zarr/0")[:] == 7).all()


def test_a_store_is_known_under_another_case(run, monkeypatch):
    """As on a Mac."""
    stat = os.stat
    monkeypatch.setattr(
        _identity.os, "stat", lambda path, **k: stat(str(path).replace("A.zarr", "a.zarr"), **k)
    )
    for target in "A.zarr", "A.zarr/0/inner.zarr":
        assert "overlaps the input" in run(f"denoise a.zarr -o {target} --overwrite", 1)


@needs_links
def test_no_link_leads_to_the_loss_of_an_input_or_an_output(run):
    make_store("b.zarr")
    Path("a.zarr/0").rename("a.level")
    Path("a.zarr/0").symlink_to("../b.zarr/0")
    assert "overlaps the input" in run("denoise a.zarr -o b.zarr --overwrite", 1)
    os.link("a.png", "hard.png")
    assert "is an input" in run("denoise a.png -o hard.png --overwrite", 1)
    Path("in").mkdir(), Path("out").mkdir()
    for name, pixels in ("1.png", PIXELS), ("2.png", 0 * PIXELS):
        Image.fromarray(pixels).save(f"in/{name}")
    Path("out/2.png").symlink_to("1.png")
    assert "same file as the output" in run("denoise in -o out --sigma 0 --overwrite", 1)
    assert np.array_equal(Image.open("out/1.png"), PIXELS)


@needs_links
def test_a_store_is_written_through_a_link(run):
    make_store("real.zarr", 0 * PIXELS)
    Path("b.zarr").symlink_to("real.zarr")
    run("denoise a.zarr -o b.zarr --sigma 0 --overwrite")
    assert Path("b.zarr").is_symlink() and names() == ["b.zarr", "real.zarr"]
    assert np.array_equal(zarr.open_array("real.zarr/0"), PIXELS)


def test_a_store_that_was_moved_aside_before_a_kill_comes_back(run):
    make_store(".b.zarr.torchgsr.old")
    assert "--overwrite" in run("denoise a.zarr -o b.zarr", 1)
    assert names() == ["b.zarr"]


def test_the_longest_name_can_be_written(run):
    run(f"denoise a.png -o {'b' * 251}.png --sigma 0")
    assert len(names()) == 1
