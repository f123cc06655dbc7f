"""Denoising and inpainting with a level, with a model, or with no word on the noise at all."""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from .._noise.hot_pixels import remove_hot_pixels
from .._noise.levels import level_at, white_level
from .._noise.model import NoiseModel
from .._noise.profile import Profile
from .._noise.views import View, estimate_in_view, find_views, into_view, out_of_view
from ..ops._pyramid import fill_holes
from .batching import Select, by_kind, last
from .denoising import denoise_white
from .inpainting import inpaint_batch
from .job import Job
from .long_stacks import cross_faded, windows
from .real_noise import denoise_under

# White noise's level, `(B, C or 1, ...)`; a model; or nothing, which has it estimated.
Sigma = Tensor | NoiseModel | None
Solver = Callable[[Tensor, Tensor | None, Profile, Job], Iterator[Tensor]]


def denoise_any(
    images: Tensor, observed: Tensor | None, sigma: Sigma, job: Job, hot_pixels: bool = False
) -> Iterator[Tensor]:
    """Pixels that were not `observed` are neither read nor changed."""
    filled = images if observed is None else fill_holes(images, observed)

    def solve(
        own: Tensor, mask: Tensor | None, noise: Tensor | Profile, job: Job
    ) -> Iterator[Tensor]:
        parts = windows(own.shape[2], own[0, :, 0].numel())
        if len(parts) == 1:
            return _denoise(own, mask, noise, job, hot_pixels)

        def restore(part: slice) -> Tensor:
            def cut(one: Any) -> Any:
                return one[:, :, part] if isinstance(one, Tensor) and one.shape[2] > 1 else one

            share = job.doing(1 / len(parts))
            return last(_denoise(cut(own), cut(mask), cut(noise), share, hot_pixels))

        return iter([torch.cat(list(cross_faded(parts, restore)), 2)])

    if isinstance(sigma, Tensor):
        run = solve(filled, observed, sigma, job)
    else:
        run = _with_profiles(filled, observed, sigma, job, solve)
    return run if observed is None else (x.where(observed, images) for x in run)


def _denoise(
    images: Tensor, observed: Tensor | None, noise: Tensor | Profile, job: Job, hot_pixels: bool
) -> Iterator[Tensor]:
    if isinstance(noise, Tensor):
        images = remove_hot_pixels(images, lambda _: noise) if hot_pixels else images
        return denoise_white(images, noise, job, observed)
    images = remove_hot_pixels(images, lambda at: level_at(at, noise)) if hot_pixels else images
    return denoise_under(images, noise, job, observed)


def inpaint_any(images: Tensor, observed: Tensor, sigma: Sigma, job: Job) -> Iterator[Tensor]:
    def solve(own: Tensor, mask: Tensor | None, profile: Profile, job: Job) -> Iterator[Tensor]:
        assert mask is not None
        for x in inpaint_batch(
            own, mask, white_level(own, profile), job.doing(0.5), then_denoise=False
        ):
            yield x
        yield from denoise_under(own.where(mask, x), profile, job.doing(0.5), mask)

    if isinstance(sigma, Tensor):
        return inpaint_batch(images, observed, sigma, job)
    return _with_profiles(fill_holes(images, observed), observed, sigma, job, solve)


def views_under(images: Tensor, model: NoiseModel | None) -> list[View]:
    if model is None or len(model.levels) == 1:
        return find_views(images, mosaics=model is None)
    return ["mosaic" if model.is_mosaic else "plain"] * len(images)


def _with_profiles(
    images: Tensor, observed: Tensor | None, model: NoiseModel | None, job: Job, solve: Solver
) -> Iterator[Tensor]:
    def run(view: View, select: Select, share: float) -> Iterator[Tensor]:
        own = into_view(view, select(images))
        mask = None if observed is None else into_view(view, select(observed))
        profile = (
            model._profile(own)
            if model
            else estimate_in_view(view, own, job.group_filter.dtype, mask)
        )
        for x in solve(own, mask, profile, job.doing(share)):
            yield out_of_view(view, x, select(images))

    return by_kind(views_under(images, model), run)
