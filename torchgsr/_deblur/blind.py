"""Deblurring with no kernel: estimate each image's, and then go on as with a known one."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from .._blind.estimation import estimate_kernel
from .._core.context import Context
from .._core.plan import unchanged
from .._measure.signal import Piece, Signal
from .deblurring import Deblurring

_SEARCH = 0.3  # Its share of the time.


@dataclass(frozen=True)
class BlindDeblurring:
    padding: str
    on_kernel: Callable[[Tensor], object] = lambda _: None

    def run(self, signal: Signal, context: Context) -> Tensor:
        if (count := len(signal.images)) == 1:
            return self._restored(signal, context)
        alone = (signal.take([Piece(number)]) for number in range(count))
        results = [self._restored(one, context.part(1 / count)) for one in alone]
        return context.observer.show(torch.cat(results))

    def _restored(self, image: Signal, context: Context) -> Tensor:
        kernel, least_sigma = estimate_kernel(image, context)
        self.on_kernel(kernel)
        context.observer.advance(_SEARCH)
        if len(kernel) == 1:
            context.observer.skip_the_rest()
            return context.observer.show(image.images.clone())
        deblurring = Deblurring(
            kernel[None], self.padding, least_sigma, may_be_negative=image.is_complex
        )
        return deblurring.run(image, context.part(1 - _SEARCH, unchanged))
