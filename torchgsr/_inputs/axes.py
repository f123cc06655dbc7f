"""Which axis of a user's array is which."""

from numbers import Integral

from torch import Tensor
from torch.compiler import is_compiling

from .axis_names import kinds_of_axes
from .warning import warn

_ORDER = "BCDHW"  # Batch, channel, depth or time, height, width.
# By content, and then by whether it is a tensor.
_LAYOUTS = {
    "image": {True: ("HW", "CHW", "BCHW"), False: ("HW", "HWC")},
    "video": {True: ("DHW", "DCHW", "BDCHW"), False: ("DHW", "DHWC")},
    "volume": {True: ("DHW", "CDHW", "BCDHW"), False: ("DHW", "DHWC")},
}
_TOO_THIN, _SURELY_A_SIDE = 8, 32  # Noise cannot be measured in fewer rows or columns than that.


class Axes(str):
    """A letter of `_ORDER` for each axis."""

    def spread(self, values: Tensor) -> Tensor:
        """To all five axes, in order."""
        ordered = values.permute([self.index(axis) for axis in _ORDER if axis in self])
        return ordered[tuple(slice(None) if axis in self else None for axis in _ORDER)]

    def gather(self, values: Tensor) -> Tensor:
        """And back."""
        present = [axis for axis in _ORDER if axis in self]
        values = values[tuple(slice(None) if axis in self else 0 for axis in _ORDER)]
        return values.permute([present.index(axis) for axis in self])


def find_axes(
    shape: tuple[int, ...], is_tensor: bool, content: str, channel_axis: int | None, check: bool
) -> Axes:
    layouts = _LAYOUTS[content][is_tensor]
    axes = next((layout for layout in layouts if len(layout) == len(shape)), None)
    if axes is None:
        letters = {ord("D"): "T"} if content == "video" else {}
        names = [f"({', '.join(layout.translate(letters))})" for layout in layouts]
        hint = ""
        if content == "image" and len(shape) > 3:
            hint = "; pass a batch as a (B, C, H, W) tensor, "
            hint += "or see denoise_video and denoise_volume"
        raise ValueError(
            f"expected {'a tensor' if is_tensor else 'an array'} of shape "
            f"{', '.join(names[:-1])} or {names[-1]}, got {shape}{hint}"
        )
    if channel_axis is not None:
        is_axis = isinstance(channel_axis, Integral) and -len(axes) <= channel_axis < len(axes)
        if "C" not in axes or not is_axis:
            raise ValueError(
                f"channel_axis={channel_axis!r} names no channel axis of shape {shape}"
            )
        others, place = axes.replace("C", ""), channel_axis % len(axes)
        return Axes(others[:place] + "C" + others[place:])
    if not (check and "C" in axes):
        return Axes(axes)
    return Axes(_tensor_axes(shape, axes) if is_tensor else _array_axes(shape, axes))


def looks_like_stack(image: object, channel_axis: int | None) -> bool:
    """For a function that takes images and stacks alike. A short axis holds channels."""
    shape = tuple(getattr(image, "shape", ()))
    if len(shape) != 3 or channel_axis is not None:
        return len(shape) > 3
    if kinds := kinds_of_axes(image):
        return "C" not in kinds
    has_channels = shape[0] <= 4 and isinstance(image, Tensor)
    return not (has_channels or shape[2] < min(shape[0], _SURELY_A_SIDE))


def warn_if_clips(shape: tuple[int, ...]) -> None:
    """For a module that was given no `content`, and so takes five axes for volumes."""
    is_likely = len(shape) == 5 and shape[2] in (1, 3) and shape[1] not in (1, 3)
    if is_likely and not is_compiling():
        warn(
            f"a tensor of shape {tuple(shape)} was read as volumes with {shape[1]} channels; pass "
            'content="video" if it is clips, (B, T, C, H, W), or content="volume" if it is not'
        )


def volume_axes(shape: tuple[int, ...], pages: int) -> Axes:
    """For a tensor of four axes. `pages` is how many the file had, if `read_image` gave it."""
    if pages == shape[0] > 1:
        return Axes("DCHW")
    if shape[0] > 4 and shape[1] in (1, 3):
        warn(
            f"a volume of shape {shape} was read as {shape[0]} channels of depth {shape[1]}; if "
            "its slices come first, as from read_image, pass channel_axis=1"
        )
    return Axes("CDHW")


def _tensor_axes(shape: tuple[int, ...], axes: str) -> str:
    channels, height, width = shape[axes.index("C")], *shape[-2:]
    last = axes.replace("C", "") + "C"
    if width in (1, 3, 4) and min(channels, height) > (16 if "B" in axes else 4):
        order = ", ".join(str(last.index(axis)) for axis in axes)
        raise ValueError(
            f"a tensor of shape {shape} seems to have its channels last, but tensors have them "
            f"first; pass image.permute({order}), or channel_axis=-1"
        )
    if width < _TOO_THIN and min(channels, height) >= _SURELY_A_SIDE:
        warn(f"a tensor of shape {shape} was read as having its channels last; pass channel_axis")
        return last
    return axes


def _array_axes(shape: tuple[int, ...], axes: str) -> str:
    height, width, channels = shape[-3:]
    if min(width, channels) < _SURELY_A_SIDE:
        return axes
    if axes == "HWC" and height == 3:
        raise ValueError(
            f"an array of shape {shape} seems to have its channels first, but arrays are "
            "(H, W, C); pass channel_axis=0, or image.transpose(1, 2, 0)"
        )
    advice = "pass channel_axis" + ", or see denoise_volume" * (axes == "HWC")
    if height < _TOO_THIN:
        warn(f"an array of shape {shape} was read as having its channels before its rows; {advice}")
        return axes.replace("HWC", "CHW")
    if height < width == channels:
        warn(f"an array of shape {shape} was read as having {channels} channels; {advice}")
    return axes
