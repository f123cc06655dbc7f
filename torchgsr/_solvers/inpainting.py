"""Inpainting: fill the holes smoothly, then run Algorithm 1 at a falling noise level."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .._presets import paper, tuned
from .._presets.passes import Pass, geometric
from ..ops._colour import Components
from ..ops._device import has_values, read
from ..ops._grid import Search
from ..ops._groups import patch_means
from ..ops._pyramid import blank_holes, fill_holes, smooth_fill
from ..ops._statistics import Units, contrast, within_noise
from ..ops._subspace import MANY_BANDS, Subspace
from .algorithm import algorithm_1, until_still
from .atlas import Atlas
from .batching import Select, by_kind
from .denoising import denoise_white
from .group_filter import Crop, Noise
from .job import Job

_CELL = 8  # About a patch's side.
_SPARSE = 0.7  # Where fewer cells than this have a hole, only the groups at holes are filtered.
_STILL = 1e-4  # A pass that changes an image by less than this share of its spread is the last.
_LEAST_TO_TILE = 192**2  # Pixels. Smaller images go together, whole.


class _Kind(NamedTuple):
    is_noisy: bool
    is_sparse: bool
    row: Any = None  # Of the paper's table.
    alone: int | None = None  # The number of a cube, or of an image that is cut into tiles.


def inpaint_batch(
    images: Tensor, mask: Tensor, sigma: Tensor, job: Job, then_denoise: bool = True
) -> Iterator[Tensor]:
    """Yield estimates of `(B, C, D, H, W)` images that are known where `mask` is true."""
    holes = ~mask.all(1, keepdim=True) if mask.shape[1] > 1 else ~mask
    loudest, touched = read(sigma.flatten(1).amax(1), 1), read(_share_touched(holes), 1)
    if paper.is_paper(job.settings):
        seen = read(mask.flatten(1).float().mean(1), 1)
        kinds = [
            _Kind(level > 0, False, paper.inpainting_row(1 - share))
            for level, share in zip(loudest, seen, strict=True)
        ]
    else:
        kinds = [
            _Kind(level > 0, level == 0 and share < _SPARSE)
            for level, share in zip(loudest, touched, strict=True)
        ]
    if is_large := holes.shape[2] == 1 and holes[0].numel() > _LEAST_TO_TILE:
        kinds = [kind._replace(alone=n) if kind.is_sparse else kind for n, kind in enumerate(kinds)]

    if images.shape[1] >= MANY_BANDS:
        kinds = [kind._replace(alone=number) for number, kind in enumerate(kinds)]

    def run(kind: _Kind, select: Select, share: float) -> Iterator[Tensor]:
        own, own_mask, own_sigma, wanted = map(select, (images, mask, sigma, holes))
        atlas = Atlas.around(wanted[0, 0, 0]) if is_large and kind.is_sparse else None
        if atlas is not None:
            # Tiles would each make their own guess at the middle of a wide hole.
            tiles = (
                atlas.cut(fill_holes(own, own_mask) if atlas.has_wide_holes else own),
                atlas.cut(own_mask),
                own_sigma[..., :1, :1],
            )
            for x in _fill(*tiles, atlas.own_holes(), kind, job.doing(share), atlas):
                yield atlas.paste(x, own)
            return
        denoises = then_denoise and kind.is_noisy and kind.row is None
        half = job.doing(share / (1 + denoises))
        for x in _fill(own, own_mask, own_sigma, wanted, kind, half):
            yield x
        if denoises:  # With the holes filled, what is left is a denoising problem.
            yield from denoise_white(own.where(own_mask, x), own_sigma, half, own_mask)

    return by_kind(kinds, run)


def _share_touched(holes: Tensor) -> Tensor:
    height, width = holes.shape[-2:]
    padded = F.pad(holes.flatten(1, 2).to(torch.uint8), (0, -width % _CELL, 0, -height % _CELL))
    cells = padded.unflatten(2, (-1, _CELL)).amax(3).unflatten(3, (-1, _CELL)).amax(4)
    return cells.flatten(1).float().mean(1)


def _fill(
    images: Tensor,
    mask: Tensor,
    sigma: Tensor,
    wanted: Tensor,
    kind: _Kind,
    job: Job,
    atlas: Atlas | None = None,
) -> Iterator[Tensor]:
    is_guessed = atlas is not None and atlas.has_wide_holes
    images = images if is_guessed else blank_holes(images, mask)
    units = Units.of(images, job.group_filter.dtype)
    y = units.apply(images)
    observed, components = mask.to(y.dtype), Components.plain(y)
    x = y if is_guessed else torch.where(mask, y, smooth_fill(y * observed, observed))
    variance = (
        units.variance(sigma) * observed if kind.is_noisy else units.variance(sigma[..., :1, :1])
    )
    if kind.row is not None:
        passes, (first, last), tolerance = paper.inpainting(job.settings, kind.row)
        unit, floor = units.variance(job.data_range / 255), paper.NOISE_FLOOR
    else:
        schedule = tuned.annealing(
            job.settings, "inpaint", y.shape[1] > 1, deep=y.shape[2] > 1 and atlas is None
        )
        passes, first, last = schedule.passes, schedule.first, schedule.last
        unit, floor = contrast(x).square(), schedule.floor
    levels, variance = geometric(first, last, len(passes)), components.variance(floor**2 * variance)
    group_filter = job.group_filter.doing(1 / len(passes)).remembering(passes)
    if kind.is_sparse and has_values(y):
        marks = wanted.transpose(0, 1).to(y.dtype)
        group_filter = replace(group_filter, steer=lambda *block: _at_holes(marks, *block))

    is_cube = y.shape[1] >= MANY_BANDS and kind.row is None and has_values(y)
    # A band's guessed stripe would pass for a spectrum of its own.
    whole = mask[0].all(0) if is_cube and not (mask == mask[:, :1]).all() else None
    whole = whole if whole is not None and whole.sum() > 2 * y.shape[1] else None

    def filter_groups(z: Tensor, step: Pass, number: int) -> Tensor:
        noise = Noise(levels[number] ** 2 * unit + variance)
        if is_cube:  # The spectra are found anew, as the holes fill and the level falls.
            mean_variance = noise.variance.mean()
            own, dropped = Subspace.of(z, z.new_ones(z.shape[1]), mean_variance, whole)
            codes, noise = own.of(z), Noise(noise.variance.mean(1, keepdim=True))
            x = z + own.undo(group_filter(codes, noise, step, number) - codes) - dropped
        else:
            x = components.undo(group_filter(components.of(z), noise, step, number))
        return x if atlas is None else atlas.agree(x)

    run = algorithm_1(y, observed, x, passes, filter_groups)
    del x  # Otherwise a large image would keep its first guess in memory.
    if kind.row is not None:
        run = until_still(run, tolerance, units.offset.to(y.dtype))
    elif not kind.is_sparse:
        run = until_still(run, _STILL, torch.zeros_like(unit))
    for x in group_filter.shown(run):
        cleaned = images + within_noise((x - y) * units.scale, sigma) if kind.is_noisy else images
        yield torch.where(mask, cleaned, units.undo(x))


def _at_holes(marks: Tensor, search: Search, crop: Crop) -> Search:
    (covered,) = patch_means(marks[:, *crop].contiguous(), search.references, search.grid.patch)
    return search.only(covered.nonzero()[:, 0])
