"""A group as a figure: where its patches lie, the patches, and their singular values."""

import io
import math
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from torch import Tensor

if TYPE_CHECKING:
    from .groups import Group


def figure_png(group: "Group") -> bytes:
    figure = Figure((9, 2.7), dpi=88, layout="constrained")
    places, before, after, values = figure.subplots(1, 4, width_ratios=(1, 1, 1, 1.5))
    _draw_places(places, group)
    scale = {"vmin": float(group.patches[:, 0].min()), "vmax": float(group.patches[:, 0].max())}
    panels = (before, group.patches, "Patches"), (after, group.shrunk_patches, "Shrunk")
    for axis, patches, title in panels:
        axis.imshow(_side_by_side(patches), "gray", interpolation="nearest", **scale)
        axis.set_title(title, fontsize=10)
        axis.set_axis_off()
    ranks = np.arange(1, len(group.singular_values) + 1)
    values.plot(ranks, group.singular_values.numpy(), ".-", color="grey", label="before")
    values.plot(ranks, group.shrunk_values.numpy(), ".-", label="after")
    values.axhline(group.noise_level, color="C3", linestyle="--", label="noise alone, at most")
    values.set_title("Singular values, over σ", fontsize=10)
    values.legend(fontsize=8)
    figure.suptitle(repr(group), fontsize=9)
    figure.savefig(file := io.BytesIO(), format="png")
    return file.getvalue()


def _draw_places(axis: Axes, group: "Group") -> None:
    """Patches from a stack's other planes are drawn over the reference's plane."""
    height, width = group.patches.shape[-2:]
    axis.imshow(group._surroundings.numpy(), "gray", vmin=0, vmax=1, interpolation="nearest")
    for rank, (top, left) in reversed(list(enumerate(group._corners_inside.tolist()))):
        colour, line = ("yellow", 0.4) if rank else ("red", 2)
        box = (left - 0.5, top - 0.5), width, height
        axis.add_patch(Rectangle(*box, fill=False, color=colour, linewidth=line))
    axis.set_title("Where they lie", fontsize=10)
    axis.set_axis_off()


def _side_by_side(patches: Tensor) -> np.ndarray:
    """The luma of each one's first plane, with gaps between them."""
    planes = patches[:, 0, 0].numpy()
    across = math.ceil(len(planes) ** 0.5)
    planes = np.pad(planes, ((0, -len(planes) % across), (0, 1), (0, 1)), constant_values=np.nan)
    return np.vstack(
        [np.hstack(list(row)) for row in planes.reshape(-1, across, *planes.shape[1:])]
    )
