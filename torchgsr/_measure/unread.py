"""An input that is never read, so that a GPU is never waited for. A kept plan says what it is."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from .._core.context import Options
from .._inputs.images import Batch
from .._recording.recorder import active_record
from ..ops._subspace import MANY_BANDS
from .facts import Facts
from .layout import Layout
from .preparing import as_signal, checked_alpha, described_channels
from .signal import Signal


def decisions_on(layout: Layout, is_grey: bool) -> dict[str, Any]:
    """What a plan keeps of an image's layout. The plain one needs no entry."""
    found = {"has_alpha": layout.has_alpha, "is_grey": is_grey or layout.view == "grey"}
    period = {"mosaic_period": layout.facts.period} if layout.facts.period > 1 else {}
    return {name: True for name, is_so in found.items() if is_so} | period


def can_stay_unread(batch: Batch, sigma: Any, options: Options) -> bool:
    """Never on the CPU, where reading is free, or under `explain`, which waits anyway."""
    if batch.pixels.is_cpu or active_record() is not None or sigma is None:
        return False
    is_cube = batch.pixels.shape[1] >= MANY_BANDS
    needs_a_look = is_cube or batch.is_complex or batch.observed is not None or options.hot_pixels
    return "scales" in options.kept_decisions and not needs_a_look


def unread(batch: Batch, sigma: Any, kept: Mapping[str, Any]) -> Signal:
    """Laid out as the plan's own image was, as far as its channels allow."""
    signal, (count, channels) = as_signal(batch, sigma), batch.pixels.shape[:2]
    had_alpha = bool(kept.get("has_alpha")) and channels in (2, 4)
    has_alpha = checked_alpha(batch, signal, lambda _: [had_alpha] * count)
    has_colours = channels - any(has_alpha) > 1
    is_grey = bool(kept.get("is_grey")) and has_colours and described_channels(signal) == 1
    facts = Facts(is_grey, kept.get("mosaic_period", 1) if channels == 1 else 1)
    return replace(signal, has_alpha=tuple(has_alpha), facts=(facts,) * count, is_unread=True)
