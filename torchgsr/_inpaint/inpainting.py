"""Inpainting, from top to bottom: measure, plan, fill the holes, and then remove the noise."""

from dataclasses import replace

import torch
from torch import Tensor

from .._core.context import Context
from .._core.plan import unchanged
from .._denoise.denoising import denoise_analysed
from .._denoise.execute import execute
from .._measure.analysis import Analysis
from .._measure.layout import Layout
from .._measure.phase import without_phase
from .._measure.signal import Piece, Signal
from .._presets import paper
from ..ops._bayer import are_bayer
from ..ops._device import read
from .plan import plan_filling


def inpaint(given: Signal, context: Context) -> Tensor:
    if given.is_complex:
        return without_phase(given, context, inpaint)
    images, observed, is_paper = given.images, given.observed, paper.is_paper(context.settings)
    assert observed is not None
    is_bayer = read(are_bayer(observed)) if observed.shape[1] == 3 else [False]
    if any(is_bayer) and not is_paper and _is_one_sensor(given):
        return _inpaint_mosaics(given, context, is_bayer)
    if given.sigma is None:
        analysis = Analysis.of(given.filled())
    else:
        has_alpha = given.has_alpha or [False] * len(images)
        analysis = Analysis(given, [Layout(alpha, has_holes=True) for alpha in has_alpha], {})
    planned = plan_filling(analysis, context)
    # The paper's passes remove white noise by themselves.
    if given.sigma is not None and (is_paper or not read(given.sigma.any(), 1)):
        return execute(planned, analysis, context)

    filled = execute(planned, analysis, context.part(0.5, unchanged))
    analysis = replace(analysis, given=given.with_images(images.where(observed, filled)))
    return denoise_analysed(analysis, context.part(0.5, unchanged))


def _is_one_sensor(given: Signal) -> bool:
    """Whether there is noise, of a kind that one plane of raw values can have."""
    if given.sigma is not None:
        return bool(read(given.sigma.any()))
    return given.model is None or len(given.model.levels) == 1


def _inpaint_mosaics(given: Signal, context: Context, is_bayer: list[bool]) -> Tensor:
    """Interpolation would spread the noise and colour it, so it is removed from the raw values."""
    images, observed, sigma = given.images, given.observed, given.sigma
    assert observed is not None
    if not all(is_bayer):
        parts = (given.take([Piece(n)]) for n in range(len(images)))
        results = [inpaint(one, context.part(1 / len(images))) for one in parts]
        return context.observer.show(torch.cat(results))
    if sigma is not None and sigma.shape[1] > 1:
        sigma = (sigma * observed).sum(1, keepdim=True)
    raw = Signal(images.where(observed, 0).sum(1, keepdim=True), given.dtype, sigma, given.model)
    raw = replace(raw, place=given.place)
    clean = denoise_analysed(Analysis.of(raw), context.part(0.3)).expand_as(images)
    given = replace(given, images=clean, sigma=images.new_zeros(len(images), 1, 1, 1, 1))
    return inpaint(given, context.part(0.7, unchanged))
