"""An array means what its own library means by it."""

from functools import partial

import dask.array as da
import h5py
import nibabel
import numpy as np
import pytest
import tensorstore
import xarray
import zarr
from helpers import photo

from torchgsr import deblur, denoise, denoise_video, denoise_volume, remove_pattern
from torchgsr._measure import sampling

pytestmark = [pytest.mark.usefixtures("small_tiles"), pytest.mark.filterwarnings("error")]
CLEAN = np.float32(0.5 + 0.3 * np.sin(np.indices((4, 96, 104))[1:].sum(0) / 5))
NOISY = np.float32(np.random.default_rng(0).normal(CLEAN, 0.05))
SMALL = NOISY[:, :24, :32]


def error(result, clean):
    return np.sqrt(np.square(np.asarray(result, float) - clean).mean())


def fast(function, image, *arguments, **keywords):
    return function(image, *arguments, preset="fast", **keywords)


def test_slices_are_believed_and_not_the_dtype(tmp_path):
    nibabel.save(nibabel.Nifti1Image(SMALL, np.eye(4), dtype="i2"), tmp_path / "a.nii")
    scaled = nibabel.load(tmp_path / "a.nii").dataobj
    lazy = fast(denoise_volume, da.from_array(scaled), 0.05)
    assert scaled.dtype == "i2" and lazy.dtype.kind == "f"
    for result in fast(denoise_volume, scaled, 0.05), lazy:
        assert error(result, CLEAN[:, :24, :32]) < 0.02
    with pytest.warns(UserWarning, match="out has dtype int16"):
        fast(denoise_volume, scaled, 0.05, out=np.empty(scaled.shape, scaled.dtype))


def test_masks_and_fill_values_are_kept():
    values = np.where(np.indices(SMALL.shape)[2] < 9, np.float32(-1), SMALL)

    class Masking:  # As netCDF is.
        shape, dtype = values.shape, np.dtype("i2")
        __getitem__ = np.ma.masked_equal(values, -1).__getitem__

    masked = fast(denoise_volume, Masking(), 0.05)
    assert np.array_equal(masked.mask, values == -1)
    stated = fast(denoise_volume, xarray.DataArray(values, attrs={"_FillValue": -1}), 0.05)
    assert np.array_equal(stated, masked.filled(-1))
    with pytest.warns(UserWarning, match="NaN becomes a number"):
        denoise_volume(1000 * masked.filled(np.nan), 0, out=np.empty(SMALL.shape, "i2"))


@pytest.mark.parametrize("function", [denoise_video, denoise_volume])
def test_axes_go_by_their_names(function):
    clip = xarray.DataArray(SMALL, dims=("time", "y", "x"))
    levels = xarray.DataArray([0.0, 0.05, 0.05, 0.1], dims="time")
    expected = fast(function, SMALL, levels.values, out=np.empty_like(SMALL))
    for order in ("y", "x", "time"), ("x", "time", "y"):
        result = fast(function, clip.transpose(*order), levels)
        assert result.dims == order and np.array_equal(result.transpose(*clip.dims), expected)
    out = xarray.zeros_like(clip).transpose("x", "y", "time")
    fast(function, clip, levels, out=out)
    assert np.array_equal(out.transpose(*clip.dims), expected)
    stored = zarr.create_array({}, data=SMALL.T, dimension_names=("x", "y", "z"))
    assert np.array_equal(fast(function, stored, levels.values).T, expected)
    named = zarr.create_array({}, shape=(4, 32, 24), dtype="f4", dimension_names=("t", "x", "y"))
    assert np.array_equal(fast(function, clip, levels, out=named)[:].swapaxes(1, 2), expected)
    with pytest.warns(UserWarning, match="taken for the image's channels"):
        denoise(clip, 0)


def test_names_tell_a_short_clip_from_colours_and_orient_a_kernel():
    clip = xarray.DataArray(NOISY[:3, :32, :40], dims=("t", "y", "x"))
    striped = clip + xarray.DataArray(np.random.default_rng(0).normal(0, 0.2, 40), dims="x")
    turned = fast(remove_pattern, striped.transpose("y", "x", "t"))
    assert turned.transpose(*clip.dims).equals(fast(remove_pattern, striped))
    image, kernel = clip[0], xarray.DataArray(np.ones((1, 3)), dims=("y", "x"))
    assert fast(deblur, image.T, kernel.T, 0.05).T.equals(fast(deblur, image, kernel.values, 0.05))
    plain = (fast(deblur, image.values, one, 0.05) for one in (kernel.T, kernel.values))
    assert np.array_equal(*plain)
    with pytest.warns(UserWarning, match="taken for y and x"):
        fast(deblur, image.T, kernel.values, 0.05)


@pytest.mark.parametrize("library", ["zarr", "shards", "dask", "h5py", "tensorstore"])
def test_chunks_that_were_never_written_are_no_data(library, tmp_path):
    """Their value lies among the data's, so nothing but the chunks tells it."""
    layout = {"shape": (96, 104), "dtype": "f4", "chunks": (16, 20)}
    shards = (96, 120) if library == "shards" else None
    array = zarr.create_array(tmp_path / "a", **layout, fill_value=0.5, shards=shards)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        array = file.create_dataset("a", **layout, fillvalue=0.5) if library == "h5py" else array
        is_written = (np.indices((96, 104)) // [[[16]], [[20]]]).sum(0) % 2 == 0
        for row, column in zip(*np.nonzero(is_written[::16, ::20]), strict=True):
            chunk = np.s_[16 * row : 16 * row + 16, 20 * column : 20 * column + 20]
            array[chunk] = NOISY[0][chunk]
        if library == "tensorstore":
            place = {"driver": "zarr3", "kvstore": (tmp_path / "a").as_uri()}
            array = tensorstore.open(place).result().translate_by[5]
        result = fast(denoise, da.from_array(array, (40, 30)) if library == "dask" else array, 0.05)
    result = result.compute() if library == "dask" else result
    masked = np.ma.MaskedArray(np.where(is_written, NOISY[0], np.float32(0.5)), ~is_written)
    expected = fast(denoise, masked, 0.05, out=np.empty_like(NOISY[0]))
    assert type(result) is np.ndarray and np.array_equal(result, expected)
    assert (result[~is_written] == 0.5).all()


def test_a_lone_chunk_that_the_sample_misses_is_denoised(monkeypatch):
    monkeypatch.setattr(sampling, "_SAMPLED_VALUES", 64**2)
    array = zarr.create_array({}, shape=(640, 640), dtype="f4", chunks=(64, 64))
    clean = photo(64)[0].numpy()
    array[:64, :64] = np.random.default_rng(0).normal(clean, 0.1)
    result = fast(denoise, array)
    assert error(result[:64, :64], clean) < 0.06 and not result[64:].any()


def test_the_input_is_never_its_own_out(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    values, stored = SMALL[0].copy(), zarr.create_array(tmp_path / "a", data=SMALL[0])
    np.save("a.npy", values)
    mapped, again = np.load("a.npy", "r"), zarr.open_array("a", mode="r+")
    other_library = tensorstore.open({"driver": "zarr3", "kvstore": (tmp_path / "a").as_uri()})
    xarray.DataArray(values, name="v").to_zarr("x", consolidated=False)
    opened = partial(xarray.open_zarr, "x", consolidated=False)
    for image, out in [
        (opened().v, zarr.open_array("x/v")),
        (opened(chunks=None).v, zarr.open_array("x/v")),
        (da.from_zarr("a", inline_array=True), again),
        (xarray.DataArray(values), values),
        (values, xarray.DataArray(values)),
        (stored, again),
        (da.from_zarr(stored) + 1, again),
        (other_library.result(), again),
        (mapped[::-1], np.load(tmp_path / "a.npy", "r+")),
    ]:
        with pytest.raises(ValueError, match="out is the input"):
            denoise(image, 0.05, out=out)
    halves = np.lib.format.open_memmap("b.npy", "w+", "f4", (2, 8, 8))
    denoise(halves[0], 0, out=halves[1])


def test_a_dask_result_reaches_any_out_a_tile_at_a_time():
    class Recording(np.ndarray):
        def __setitem__(self, index, values):
            sizes.append(values.size)

    lazy, sizes = da.from_array(NOISY[0]), []
    denoise(lazy, 0, out=np.empty_like(NOISY[0]).view(Recording))
    assert max(sizes) < sum(sizes) == NOISY[0].size
