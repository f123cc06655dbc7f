"""One noise model and one plan, settled on a sample, that every tile is then denoised by."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from .._api.estimate import model_in, survey_of
from .._api.running import Options
from .._api.signals import checked_alpha
from .._backends.threads import torch_on_one_thread
from .._inputs.dtypes import array_to_tensor, cast_like, check_finite
from .._inputs.images import Batch, array_batch
from .._inputs.sigma import as_sigma
from .._inputs.values import check_values
from .._noise.levels import shading_in
from .._noise.model import NoiseModel
from .._solvers import denoising
from .._solvers.plan import settle
from .._solvers.signal import Settled, Signal
from .._solvers.survey import Survey
from ..ops._pyramid import fill_holes
from .heap import release_free_memory
from .tiling import Tile


@dataclass(frozen=True)
class Order:
    """What the user asked for. It pickles, so that it can be sent to a worker."""

    content: str
    size: tuple[int, ...]  # (D, H, W) of the whole.
    dtype: Any  # Of the result.
    options: Options
    sigma: Any = None  # A number, a model, or `None`. A map comes with each tile instead.
    hot_pixels: bool = False
    device: torch.device | None = None


@dataclass(frozen=True)
class Recipe:
    order: Order
    model: NoiseModel | None
    has_alpha: bool
    zeros_are_missing: bool
    settled: Settled

    @classmethod
    def of(cls, order: Order, sample: NDArray[Any], sigma_map: Any = None) -> "Recipe":
        with torch_on_one_thread(), torch.no_grad():
            return _settle(order, _as_batch(sample, order), sigma_map)

    def denoise(self, values: NDArray[Any], tile: Tile, sigma_map: Any = None) -> NDArray[Any]:
        """From the whole of a tile to its core, both `(D, H, W, C)`."""
        release_free_memory()
        order, batch = self.order, _as_batch(values, self.order)
        pixels, observed = batch.pixels, batch.observed
        check_finite(pixels if observed is None else pixels[observed], order.content)
        if self.zeros_are_missing:
            is_there = pixels.any(1, keepdim=True)
            observed = is_there if observed is None else observed & is_there
        settled = self.settled._replace(origin=tuple(part.start for part in tile.whole))
        signal = replace(_signal(batch, order, sigma_map), observed=observed, settled=settled)
        options = order.options._replace(progress=False, callback=None)
        with torch_on_one_thread(), torch.no_grad(), options.job(batch, batch.give_back) as job:
            x = denoising.denoise(
                signal, self._model_in(tile), job, [self.has_alpha], order.hot_pixels
            )
        planes, rows, cols = tile.inside
        x = x[0, :, planes, rows, cols].cpu()
        x = torch.complex(*x.chunk(2)) if batch.is_complex else x
        like = array_to_tensor(np.empty(0, order.dtype), "the result", "biufc")
        x = x.to(like.dtype) if like.is_complex() else cast_like(x, like.dtype)
        result = x.permute(1, 2, 3, 0).numpy().astype(order.dtype)
        if np.ma.isMaskedArray(values):
            return np.ma.MaskedArray(result, np.ma.getmaskarray(values)[tile.inside])
        return result

    def _model_in(self, tile: Tile) -> NoiseModel | None:
        """A model's shading is for the whole frame, so a tile gets its own part of it."""
        model = self.model
        if model is None or model.shading is None or np.size(model.shading) == len(model.levels):
            return model
        parts = zip(tile.whole[1:], self.order.size[1:], strict=True)
        window = [(part.start / length, part.stop / length) for part, length in parts]
        shading = torch.tensor(model.shading, device="cpu")[None]
        return replace(model, shading=shading_in(shading, (64, 64), window)[0].numpy())


def _as_batch(values: NDArray[Any], order: Order) -> Batch:
    batch = array_batch(values, "DHWC", order.content)
    return batch if order.device is None else batch.to(order.device)


def _signal(batch: Batch, order: Order, sigma_map: Any) -> Signal:
    given = order.sigma if sigma_map is None else sigma_map
    sigma = None if given is None or isinstance(given, NoiseModel) else as_sigma(given, batch)
    return Signal(
        batch.pixels, batch.work_dtype, sigma, observed=batch.observed, content=order.content
    )


def _settle(order: Order, batch: Batch, sigma_map: Any) -> Recipe:
    signal, zeros = _signal(batch, order, sigma_map), False
    model = order.sigma if isinstance(order.sigma, NoiseModel) else None
    (has_alpha,) = checked_alpha(batch, signal.sigma, model)
    if signal.sigma is None and model is None:
        survey = survey_of(batch, hot_pixels=order.hot_pixels)
        model, seen = model_in(survey), survey.given.observed
        is_zero = ~batch.pixels.any(1, keepdim=True)
        zeros = seen is not None and bool(is_zero.any() & ~(seen & is_zero).any())
        observed = seen
    else:
        observed = check_values(batch.pixels, signal.sigma, batch.observed)
    images = batch.pixels if observed is None else fill_holes(batch.pixels, observed)
    survey = Survey.of(replace(signal, images=images, observed=observed), model, [has_alpha])
    with order.options._replace(progress=False).job(batch, batch.give_back) as job:
        return Recipe(order, model, has_alpha, zeros, settle(survey, job))
