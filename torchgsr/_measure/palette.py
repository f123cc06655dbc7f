"""Pictures made of a few colours: GIFs, pixel art, label maps and dithered prints.

Photon counts and faint, rounded noise have few values too. But theirs are evenly spaced, or thin
out in a tail, and their channels vary independently.
"""

import numpy as np

_MOST_COLOURS, _MOST_GREYS = 256, 16
_LEAST_USES = 16  # Pixels for each colour. A tiny picture has few colours anyway.
_RARE = 0.003  # The share of the pixels on the brightest count.
_MOST_MIXTURES = 4  # Colours over one channel's values. Independent channels make far more.
_NEARLY_ALL = 0.93
_ALTERNATING = 1.04  # Neighbours' difference over that of the next but one. White noise gives 1.
_EVEN = 0.7  # The share of neighbours that are equal. Counts of any brightness give under a half.
_ROUGH = 0.25  # The share of neighbours that differ, from which a palette might hide noise.


def find_palette(crops: np.ndarray, is_stack: bool) -> tuple[bool, bool]:
    """For `(C, N, h, w)` crops: whether they have a palette, and whether it looks dithered."""
    mixed = np.tensordot(np.pi ** np.arange(len(crops)), crops, 1)  # One number for each colour.
    if len(np.unique(mixed[:, ::4, ::4])) > _MOST_COLOURS:
        return False, False
    colours = len(np.unique(mixed))
    if colours > min(_MOST_COLOURS if len(crops) > 1 else _MOST_GREYS, mixed.size / _LEAST_USES):
        return False, False
    histograms = [np.unique(channel, return_counts=True) for channel in crops]
    most_values = max(len(values) for values, _ in histograms)
    if most_values <= 2 and not is_stack:  # A stack of bits is a single-photon camera's.
        has_palette = True
    elif all(_is_evenly_spaced(*histogram) for histogram in histograms):
        levels = [values for values, _ in histograms]
        has_palette = _has_regions(mixed) or _alternates(crops, levels)
    elif len(crops) > 1:
        has_palette = colours <= _MOST_MIXTURES * most_values
    else:
        has_palette = bool(histograms[0][1][-1] > _RARE * mixed.size)
    return has_palette, has_palette and bool(np.mean(np.diff(mixed) != 0) > _ROUGH)


def _is_evenly_spaced(values: np.ndarray, counts: np.ndarray) -> bool:
    """Whether nearly every pixel's value has another at the least distance that there is."""
    if len(values) < 3:
        return True
    gaps = np.diff(values)
    is_least = gaps < 1.25 * gaps.min()
    has_neighbour = np.r_[is_least, False] | np.r_[False, is_least]
    return bool(counts[has_neighbour].sum() > _NEARLY_ALL * counts.sum())


def _has_regions(colours: np.ndarray) -> bool:
    """Whether most pixels, the background aside, equal their neighbour, as labels do."""
    values, counts = np.unique(colours, return_counts=True)
    is_foreground = colours[..., 1:] != values[counts.argmax()]
    return bool((np.diff(colours) == 0)[is_foreground].sum() > _EVEN * is_foreground.sum())


def _alternates(crops: np.ndarray, values: list[np.ndarray]) -> bool:
    """Dithering goes to and fro between two adjacent values. Noise has no such order."""
    ranks = np.stack([np.searchsorted(*pair) for pair in zip(values, crops, strict=True)])
    near, far = (np.abs(ranks[..., lag : lag - 3] - ranks[..., :-3]) for lag in (1, 2))
    return bool(np.mean(near <= 1) > _NEARLY_ALL and near.sum() > _ALTERNATING * far.sum())
