"""Memory maps, HDF5, Zarr, Dask and xarray, a tile at a time."""

import dask.array as da
import h5py
import numpy as np
import pytest
import torch
import xarray
import zarr
from distributed import Client
from helpers import blobs, correlated, db, noisy, scene

from torchgsr import Settings, denoise, denoise_video, denoise_volume
from torchgsr._measure import analysis, sampling
from torchgsr._tiles.tiling import Tiling

pytestmark = pytest.mark.usefixtures("small_tiles")
CLEAN = blobs(44, 50, 40)
VOLUME = noisy(CLEAN).numpy()


def score(array, clean=CLEAN):
    return db(torch.tensor(np.asarray(array)), clean)


def tiled(array, sigma=None, **options):
    return denoise_volume(array, sigma, preset="fast", **options)


@pytest.mark.parametrize("content", ["image", "video", "volume"])
@pytest.mark.parametrize("size", [(1, 1, 1), (1, 301, 97), (75, 33, 130)])
def test_cores_cover_everything_once(content, size):
    covered = np.zeros(size, int)
    for tile in Tiling.of(size, 2, content, (3, 8, 8)):
        covered[tile.with_halo][tile.inside] += 1
    assert (covered == 1).all()


PHOTO = scene("astronaut", 150).permute(1, 2, 0)
PAN = torch.stack([scene("camera", 120, 1)[0, :70, n : n + 90] for n in range(26)])


@pytest.mark.parametrize(
    ("function", "clean", "noise"),
    [
        (denoise_volume, CLEAN, noisy(0 * CLEAN)),
        pytest.param(
            denoise_video,
            PAN,
            noisy(0 * PAN, 0.05),
        ),
        (denoise, PHOTO, correlated((3, 150, 150), 0.06, 0.7).permute(1, 2, 0)),
    ],
    ids=["volume", "video", "image"],
)
def test_tiles_are_as_good_as_the_whole_and_show_no_seam(function, clean, noise):
    y = (clean + noise).numpy()
    whole, parts = (function(y, preset="fast", out=out) for out in (None, np.empty_like(y)))
    assert not np.array_equal(whole, parts)
    assert score(parts, clean) > score(whole, clean) - 0.1
    errors = [np.square(one - clean.numpy()).mean((0, 2)) for one in (parts, whole)]
    assert (errors[0] / errors[1])[8:-8].max() < 1.15


@pytest.mark.parametrize(
    ("function", "y"),
    [
        (denoise, PHOTO + correlated((150, 150, 3), 0.06, 0.4)),
        (denoise_video, noisy(PAN.repeat(1, 2, 2))),
    ],
    ids=["image", "video"],
)
def test_large_data_is_measured_on_the_same_crops_in_tiles_as_in_memory(function, y, monkeypatch):
    measure, given = analysis.measure_noise, []
    monkeypatch.setattr(sampling, "_SAMPLED_VALUES", y.numel() // 3)
    monkeypatch.setattr(analysis, "measure_noise", lambda *a: given.append(a[0]) or measure(*a))
    for out in None, np.empty_like(y.numpy()):
        function(y.numpy(), preset=Settings("fast", strength=0), out=out)
    in_memory, in_tiles = given
    assert in_memory.shape[-1] < y.shape[1 if function is denoise else 2]
    assert in_memory.equal(in_tiles)


def test_every_kind_of_array_gives_the_same_and_is_only_read_in_parts(tmp_path):
    expected, largest = tiled(VOLUME, 0.1, out=np.empty_like(VOLUME)), [0]

    class Sliceable:
        shape, dtype = VOLUME.shape, VOLUME.dtype

        def __getitem__(self, index):
            largest[0] = max(largest[0], VOLUME[index].size)
            return VOLUME[index]

    assert np.array_equal(tiled(Sliceable(), 0.1), expected)
    assert largest[0] < VOLUME.size / 3
    np.save(tmp_path / "a.npy", VOLUME)
    out = zarr.create_array(tmp_path / "b", shape=VOLUME.shape, chunks=(7, 50, 11), dtype="f4")
    assert tiled(np.load(tmp_path / "a.npy", mmap_mode="r"), 0.1, out=out) is out
    with h5py.File(tmp_path / "a.h5", "w") as file:
        tiled(
            file.create_dataset("a", data=VOLUME),
            0.1,
            out=file.create_dataset("b", VOLUME.shape, "f4"),
        )
        assert np.array_equal(file["b"], expected) and np.array_equal(out, expected)
        for wrong, cause in (file["a"], "is the input"), (np.empty((3, 3)), "shape"):
            with pytest.raises(ValueError, match=cause):
                tiled(file["a"], out=wrong)


def test_integers_maps_and_nan():
    counts = np.uint8((VOLUME * 100 + 60).clip(0, 255))
    floats = tiled(counts, 10, out=np.empty(counts.shape, "f4"))
    assert np.array_equal(tiled(counts, 10, out=np.empty_like(counts)), floats.round())
    assert (floats != floats.round()).any()
    holed, sigma = VOLUME.copy(), np.r_[0, np.full(43, 0.1)]
    holed[:, :30, :28] = np.nan
    result = tiled(holed, sigma, out=np.empty_like(holed))
    assert np.array_equal(np.isnan(result), np.isnan(holed))
    assert np.array_equal(result[0], holed[0], equal_nan=True)
    assert score(result[1:, 30:], CLEAN[1:, 30:]) > 26


def test_dask_is_lazy_whatever_the_chunks_and_xarray_keeps_its_labels():
    reads = []
    source = da.from_array(VOLUME, (5, 50, 13)).map_blocks(
        lambda x: reads.append(1) or x, meta=VOLUME[:0]
    )
    labelled = xarray.DataArray(
        source, {"z": np.arange(44) / 2}, ("z", "y", "x"), "cells", {"unit": "µm"}
    )
    result = tiled(labelled)
    assert not reads
    assert (result.name, result.attrs, result.chunks) == ("cells", {"unit": "µm"}, labelled.chunks)
    assert result.coords.identical(labelled.coords)
    assert np.array_equal(result, tiled(VOLUME, out=np.empty_like(VOLUME)))
    assert tiled(labelled.compute()).identical(result.compute())


def test_a_cluster_gives_the_same_result_though_a_worker_dies(cluster):
    lazy = tiled(da.from_array(VOLUME, 17), 0.1)
    with Client(cluster) as client:
        future = client.compute(lazy)
        client.restart_workers(list(client.nthreads())[:1])
        assert np.array_equal(future.result(), tiled(VOLUME, 0.1, out=np.empty_like(VOLUME)))
        plane, in_memory = VOLUME[0], zarr.zeros_like(VOLUME[0])  # Workers would fill copies of it.
        assert np.array_equal(denoise(da.from_array(plane), 0, out=in_memory), plane)
