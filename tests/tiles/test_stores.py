"""OME-Zarr on the command line. Zarr writes the stores, and TensorStore reads them back."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import tensorstore
import zarr
from helpers import blobs, noisy
from skimage.measure import block_reduce

from torchgsr._cli import stores

pytestmark = pytest.mark.usefixtures("small_tiles")
CLEAN = 1000 * blobs(20, 50, 41).numpy() + 500
IMAGE = np.uint16([noisy(blobs(20, 50, 41), seed=n).numpy() * 1000 + 500 for n in range(2)])
COMMAND = "denoise a.zarr --preset fast -o "


def make_store(version):
    root = zarr.create_group("a.zarr", zarr_format=2 if version == "0.4" else 3)
    axes = [{"name": "c", "type": "channel"}] + [{"name": n, "type": "space"} for n in "zyx"]
    datasets = [
        {
            "path": str(n),
            "coordinateTransformations": [{"type": "scale", "scale": [1, 2, 2**n, 2**n]}],
        }
        for n in range(2)
    ]
    labels = root.create_group("labels")
    for group, data in (root, IMAGE), (labels.create_group("cells"), np.uint8(IMAGE > 1000)):
        group.create_array("0", data=data, chunks=(1, 7, 32, 32))
        group.create_array("1", data=data[..., ::2, ::2], chunks=(1, 7, 16, 16))
        notes = {
            "multiscales": [{"axes": axes, "datasets": datasets}],
            "omero": {"channels": ["a", "b"]},
        }
        group.attrs.update(notes if version == "0.4" else {"ome": notes | {"version": version}})


def read(path):
    driver = "zarr3" if Path(path, "zarr.json").exists() else "zarr"
    return (
        tensorstore.open({"driver": driver, "kvstore": {"driver": "file", "path": path}})
        .result()
        .read()
        .result()
    )


def contents(folder):
    return {p.relative_to(folder): p.read_bytes() for p in Path(folder).rglob("*") if p.is_file()}


@pytest.mark.parametrize("version", ["0.4", "0.5"])
def test_pixels_are_filtered_and_all_else_is_kept(run, version):
    make_store(version)
    before = contents("a.zarr")
    assert "found white noise" in run(COMMAND + "b.zarr")
    assert contents("a.zarr") == before
    fine, coarse = read("b.zarr/0"), read("b.zarr/1")
    assert np.std(fine - CLEAN) < 0.45 * np.std(IMAGE - CLEAN)
    means = block_reduce(fine.astype(float), (1, 1, 2, 2), np.nanmean, np.nan)
    assert np.array_equal(coarse, means.round())
    after = contents("b.zarr")
    assert after.keys() == before.keys()
    is_pixels = [path.parts[0] in "01" and path.name[0] not in ".z" for path in before]
    top = Path(".zattrs" if version == "0.4" else "zarr.json")
    stored = json.loads(after[top])
    assert len(stored.get("attributes", stored).pop("torchgsr")) == 1
    assert stored == json.loads(before[top])
    assert [path != top and before[path] != after[path] for path in before] == is_pixels
    assert "--overwrite" in run(COMMAND + "b.zarr", 1)
    assert "overlaps the input" in run(COMMAND + "a.zarr/out", 1)


def test_an_interrupted_run_never_looks_finished_and_resumes_on_a_cluster(
    run, monkeypatch, cluster
):
    make_store("0.5")
    run(COMMAND + "whole.zarr")
    written, write = [], stores._write

    def failing(*arguments):
        if len(written) == 3:
            raise KeyboardInterrupt
        written.append(write(*arguments))

    with monkeypatch.context() as patch:
        patch.setattr(stores, "_write", failing)
        run(COMMAND + "b.zarr", 130)
    assert not Path("b.zarr").exists() and not Path("b.zarr.partial/zarr.json").exists()
    shutil.copytree("b.zarr.partial", "c.zarr.partial")
    assert "3 tiles are done" in run(COMMAND + f"b.zarr --scheduler {cluster.scheduler_address}")
    assert contents("b.zarr") == contents("whole.zarr")
    assert "resuming" not in run(COMMAND + "c.zarr --sigma 0")
    assert np.array_equal(read("c.zarr/0"), IMAGE)


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("0/c/1/0/0/0", b"rubbish", "chunk of"),
        ("0/zarr.json", b"{", "damaged"),
        (
            "zarr.json",
            json.dumps({"attributes": {"multiscales": [{"datasets": []}]}}).encode(),
            "0.4",
        ),
    ],
)
def test_damage_is_named(run, name, content, cause):
    make_store("0.5")
    Path("a.zarr", name).write_bytes(content)
    assert cause in run(COMMAND + "b.zarr --sigma 0", 1)
    assert not Path("b.zarr").exists()
