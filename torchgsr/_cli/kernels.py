"""Kernels as people save them: as pictures, stacks, NumPy's files or text."""

import hashlib
import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch

from .._deblur.pictures import weights_of, weights_of_channels
from .._files.formats import READABLE, format_of_name, suffix_of
from .._files.number_rows import read_rows
from .._files.outputs import Output
from .._files.page import Page
from .._files.reading import read_pages
from .._files.writing import write_pages
from .._identity import is_same, lies_in
from .._inputs.limits import check_size
from .._inverse.kernels import MOST_COLOURS
from ..ops._convolution import gaussian_profile
from .axes import channel_of_page
from .overwriting import Overwriting

_HEAD = 4096  # Bytes that tell text from a picture.
_LOSSY = "JPEG", "WebP"


@dataclass(frozen=True, repr=False)
class Kernel:
    weights: np.ndarray  # (C, d, h, w). A flat kernel has one plane.
    name: str
    origin: str | None = None  # Where viewers show its first row.

    def __repr__(self) -> str:
        """It changes with the weights, so a run with another kernel is not resumed."""
        return f"Kernel({self.weights.shape}, {hashlib.sha256(self.weights.tobytes()).hexdigest()})"

    @property
    def is_flat(self) -> bool:
        return bool(self.weights.shape[1] == 1)

    def check_fits(self, is_for_volumes: bool) -> None:
        if is_for_volumes and self.is_flat:
            raise ValueError(
                f"--stack depth needs a 3-D PSF, but {self.name} is flat; drop --stack to deblur "
                "each page on its own"
            )
        if not (is_for_volumes or self.is_flat):
            raise ValueError(
                f"{self.name} is a 3-D PSF of {self.weights.shape[1]} planes; pass --stack depth "
                "(deblur_volume or Blur3d in Python), or a file with one plane"
            )

    def of_channel(self, channel: int, channels: int, colours: int = 1) -> torch.Tensor:
        """`(1 or colours, d, h, w)`, for one of a file's channels, which may have colours."""
        if len(self.weights) == channels > 1:
            return torch.from_numpy(self.weights[channel, None])
        if len(self.weights) not in (1, colours):
            raise ValueError(
                f"{self.name} has {len(self.weights)} channels, but the image has "
                f"{max(channels, colours)}; pass one kernel, or one for each channel"
            )
        return torch.from_numpy(self.weights)


@dataclass(frozen=True)
class KernelFiles:
    """Where `--save-kernel` writes: to one file, or for a folder of images to another folder."""

    path: Path
    source: Path
    output: Path
    overwriting: Overwriting

    def __post_init__(self) -> None:
        if not self._is_folder and format_of_name(self.path).name in _LOSSY:
            raise ValueError(f"{self.path} would blur the kernel; write .png, .tif or .npy")
        if is_same(self.path, self.output) or lies_in(self.path, self.source):
            raise ValueError(f"--save-kernel {self.path} must lie apart from the input and from -o")

    @property
    def _is_folder(self) -> bool:
        return self.source.is_dir() or self.path.is_dir()

    def output_for(self, name: Path, page: int) -> Output:
        """It raises if that file may not be written."""
        path = self.path / f"{name}.kernel.png" if self._is_folder else self.path
        path = path.with_stem(f"{path.stem}-{page + 1}") if page else path
        output = self.overwriting.output(path)
        output.check_folder()
        return output


def write_kernel(output: Output, kernel: np.ndarray, origin: str | None) -> None:
    """For an integer format it is scaled to a peak of 65535."""
    if format_of_name(output.given_path).bits:
        kernel = np.rint(kernel * (65535 / kernel.max())).astype(np.uint16)
    write_pages(output, [Page(kernel, metadata={"origin": origin} if origin else {})])


def gaussian_kernel(width: float, is_for_volumes: bool) -> Kernel:
    line = gaussian_profile(width, 2 * math.ceil(4 * width) + 1).numpy()
    depth = line if is_for_volumes else np.ones(1, line.dtype)
    return Kernel(np.multiply.outer(depth, np.outer(line, line))[None], "--gaussian")


def read_kernel(path: Path, is_for_volumes: bool) -> Kernel:
    with path.open("rb") as file:
        head = file.read(_HEAD)
    origin = None
    if head.startswith(b"\x93NUMPY") or (
        suffix_of(path).lower() not in READABLE and _is_text(head)
    ):
        try:
            weights = _of_array(_read_array(path, head), is_for_volumes)
        except ValueError as error:
            raise ValueError(f"cannot read the kernel {path}: {error}") from error
    else:
        pages = read_pages(path)
        weights, origin = _of_pages(pages, path), pages[0].metadata.get("origin")
    sums = weights.sum((1, 2, 3))
    if not (np.isfinite(sums) & (sums > 0)).all():
        raise ValueError(f"the kernel {path} must be finite and have a positive sum")
    return Kernel(weights, f"the kernel {path}", origin)


def _is_text(head: bytes) -> bool:
    return head.startswith((b"\xff\xfe", b"\xfe\xff")) or b"\0" not in head


def _read_array(path: Path, head: bytes) -> np.ndarray:
    if not head.startswith(b"\x93NUMPY"):
        return read_rows(path.read_bytes())
    array = np.load(path, "r", allow_pickle=False)
    if array.dtype.kind not in "biuf":
        raise ValueError(f"it holds dtype {array.dtype}, not real numbers")
    check_size(1, 1, 1, array.size)
    return np.array(array, float)


def _of_array(array: np.ndarray, is_for_volumes: bool) -> np.ndarray:
    """A short last axis holds the channels of a 3-D PSF, or the colours of a flat kernel."""
    shape = array.shape
    while array.ndim > 2 and 1 in array.shape[:-2]:
        array = array.squeeze(array.shape.index(1))
    if array.ndim == 3 + is_for_volumes and 0 < array.shape[-1] <= MOST_COLOURS:
        is_grey = (array == array[..., :1]).all()
        if is_grey or array.shape[-2] > MOST_COLOURS:  # Otherwise it may be a narrow 3-D PSF.
            array = np.moveaxis(array, -1, 0) if is_for_volumes else weights_of_channels(array)
    if not (2 <= array.ndim <= 4 and array.size):
        raise ValueError(f"it has shape {shape}, not (h, w), (d, h, w) or (C, d, h, w)")
    return array.reshape((1,) * (4 - array.ndim) + array.shape)


def _of_pages(pages: list[Page], path: Path) -> np.ndarray:
    if len({page.pixels.shape for page in pages}) > 1:
        raise ValueError(f"the pages of the kernel {path} differ in size")
    if len(pages) == 1 and pages[0].channels > MOST_COLOURS:
        # tifffile took its planes for samples.
        return np.moveaxis(pages[0].pixels, -1, 0)[None].astype(float)
    channels: dict[int, list[np.ndarray]] = {}
    metadata = pages[0].metadata
    for number in metadata.get("order", range(len(pages))):
        page, (channel, _) = pages[number], channel_of_page(metadata, len(pages), number)
        channels.setdefault(channel, []).append(weights_of(page.pixels, page.alpha))
    return np.array(list(channels.values()))
