"""`torchgsr.remove_pattern`."""

from collections.abc import Sequence
from typing import Any

from .._core.context import Callback, Image, Options
from .._inputs.axes import looks_like_stack
from .._inputs.dtypes import rounding_warning
from .._inputs.images import as_batch
from .._measure.preparing import prepare
from .._patterns.removal import KINDS, LEAST_SIDE, remove_patterns
from .._patterns.tiled import TiledRemoval
from .._settings import Settings
from .._tiles.arrays import needs_tiles, restore_source
from .._tiles.source import Source
from .._tiles.tiler import Tiler
from .._torch.entry import entry
from ..ops._device import has_values


@entry
def remove_pattern(
    image: Image,
    kind: str | None = None,
    *,
    preset: str | Settings = "balanced",
    backend: str = "auto",
    progress: bool = False,
    callback: Callback | None = None,
    channel_axis: int | None = None,
    out: Any = None,
    device: Any = None,
) -> Image:
    """Remove stripes, dead lines, interference or a halftone screen, and leave the random noise.

    Cloth and fences can look like these patterns, so removing them is a separate call. If nothing
    is found, the input comes back as it is, with a warning. The logger `torchgsr.pattern` says what
    was found. The other keywords are as for `denoise`.

    Args:
        image: Anything that `denoise` or `denoise_video` takes, of at least 32 pixels a side. Three
            axes are `(T, H, W)`, unless the last is the shortest and under 32, or a tensor's first
            is up to 4: those are channels. Frames that share a pattern are used together, and a
            moving clip also loses each pixel's own offset. Large arrays are read up to 40 whole
            frames at a time.
        kind: `None` looks for every kind. `"stripes"` or `"periodic"` looks for that alone, and
            accepts a fainter one.

    Returns:
        An image of the input's type, shape, dtype and device. Gradients pass through unchanged.

    Examples:
        >>> photograph = torchgsr.plot.sample_image()[0, :96, :96]
        >>> striped = photograph + 0.1 * torch.randn(96)
        >>> torchgsr.remove_pattern(striped, preset="fast").shape
        torch.Size([96, 96])
    """
    if kind not in KINDS:
        raise ValueError(f"kind must be 'stripes', 'periodic' or None, got {kind!r}")
    options = Options(preset, backend, progress, callback, device=device)
    options.warn_of_grain("remove_pattern")
    content = "video" if looks_like_stack(image, channel_axis) else "image"
    if needs_tiles(image, out):
        source = Source.of(image, content, channel_axis)
        return restore_source(removal_tiler(source, kind, options), source, image, out)  # type: ignore[no-any-return]
    batch = as_batch(image, content, channel_axis).to(device)
    _check_size(batch.pixels.shape[-2:])
    signal = prepare(batch, inspect=False)
    if not (len(batch.pixels) and has_values(batch.pixels)):
        return batch.give_back(batch.pixels.clone())  # type: ignore[no-any-return]
    with options.context(batch) as context:
        result = remove_patterns(signal, kind, context)
        if loss := rounding_warning(result, batch.stored_as):
            context.warn(loss)
    return batch.give_back(result)  # type: ignore[no-any-return]


def removal_tiler(source: Source, kind: str | None, options: Options) -> Tiler:
    _check_size(source.size[1:])
    task = TiledRemoval(kind)
    return Tiler(task, options, source.content, inspects=False, takes_whole_planes=True)


def _check_size(size: Sequence[int]) -> None:
    if min(size) < LEAST_SIDE:
        raise ValueError(
            f"a pattern cannot be told from the scene in {size[0]}×{size[1]} pixels; pass at least "
            f"{LEAST_SIDE} a side, or check channel_axis"
        )
