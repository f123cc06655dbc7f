"""OME-Zarr on the command line. Zarr writes the stores, and TensorStore reads them back."""

import json
import shutil
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pytest
import tensorstore
import zarr
from helpers import blobs, noisy
from skimage.measure import block_reduce

from torchgsr._cli import stores
from torchgsr._tiles import workers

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
            "coordinateTransformations": [
                {"type": "scale", "scale": [1, 2, 2**n, 2**n]},
                {"type": "translation", "translation": [0, 0, n / 2, n / 2]},
            ],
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


def make_plain_store(name, axes, levels, transforms=None, **options):
    root, datasets = zarr.create_group(name, zarr_format=2), []
    for number, values in enumerate(levels):
        root.create_array(str(number), data=np.ascontiguousarray(values), **options)
        steps = [{"type": kind, kind: one[number]} for kind, one in (transforms or {}).items()]
        datasets.append({"path": str(number), "coordinateTransformations": steps})
    named = [{"name": axis, "type": "channel" if axis == "c" else "space"} for axis in axes]
    root.attrs["multiscales"] = [{"axes": named, "datasets": datasets}]


def test_axes_go_by_their_names(run):
    image = IMAGE[:, :6, :24, :32]
    for axes in "czyx", "xzcy":
        make_plain_store(axes, axes, [np.einsum(f"czyx->{axes}", image)])
        run(f"denoise {axes} -o {axes}.zarr --sigma 100 --preset fast")
    assert np.array_equal(np.einsum("xzcy->czyx", read("xzcy.zarr/0")), read("czyx.zarr/0"))


@pytest.mark.parametrize(("factor", "offset"), [(2, 0), (2, 0.5), (3, 0), (3, 0.5)])
def test_each_level_lies_where_its_transforms_say(run, factor, offset):
    """Each pixel holds its own place, in units of which a pixel of the finest level has 0.25."""
    steps = [factor**level for level in range(3)]
    scales = [[step / 4] * 2 for step in steps]
    shifts = [[7 + offset * (step - 1) / 4] * 2 for step in steps]
    rows, columns = np.indices((36, 72)) / 4 + 7
    levels = [(rows + 100 * columns)[::step, ::step] for step in steps]
    make_plain_store("a.zarr", "yx", levels, {"scale": scales, "translation": shifts})
    run("denoise a.zarr -o b.zarr --sigma 0")
    for level in 1, 2:
        found = read(f"b.zarr/{level}")
        rows, columns = np.indices(found.shape) * scales[level][0] + shifts[level][0]
        assert found == pytest.approx(rows + 100 * columns)


def test_no_data_does_not_spread_through_the_pyramid(run):
    values = np.where(np.indices((16, 16))[1] < 5, np.nan, 3.0)
    make_plain_store("a.zarr", "yx", [values, values[::2, ::2]])
    Path("a.zarr/.zattrs").write_bytes(
        b'{"name": "caf\xe9",' + contents("a.zarr")[Path(".zattrs")][1:]
    )
    run("denoise a.zarr -o b.zarr --sigma 0")
    assert np.array_equal(read("b.zarr/1")[0], [np.nan] * 2 + [3] * 6, equal_nan=True)


@pytest.mark.parametrize("fill", [0, 255])
def test_a_pyramid_leaves_out_unwritten_chunks_and_no_other_pixel(run, fill):
    values = np.full((32, 32), fill, "u1")
    values[:, :16] = 100
    values[2, 2] = fill
    scales = {"scale": [[2**level] * 2 for level in range(3)]}
    levels = [values[:: 2**level, :: 2**level] for level in range(3)]
    make_plain_store("a.zarr", "yx", levels, scales, chunks=(16, 16), fill_value=fill)
    run("denoise a.zarr -o b.zarr --sigma 0")
    assert read("b.zarr/1")[1, 1] == round((300 + fill) / 4)
    assert read("b.zarr/2")[-1].tolist() == [100] * 5 + [fill] * 3


def test_a_cluster_may_have_gpus_that_this_machine_lacks(run, monkeypatch):
    def on_the_cpu(inputs, client):
        inputs = list(inputs)
        assert {str(one.tiler.options.device) for one in inputs} == {"cuda:7"}
        return workers.restore_all((one._replace(tiler=one.tiler.on(None)) for one in inputs), None)

    make_plain_store("a.zarr", "yx", [IMAGE[0, 0]])
    monkeypatch.setattr(stores, "_client", lambda _: nullcontext("a client"))
    monkeypatch.setattr(stores, "restore_all", on_the_cpu)
    run("denoise a.zarr -o b.zarr --scheduler unused --device cuda:7 --preset fast")
