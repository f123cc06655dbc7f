"""Deblurring with no kernel: estimate each image's, and then go on as with a known one."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from .._blind.estimation import estimate_kernel
from .._core.context import Context
from .._core.plan import unchanged
from .._measure.signal import Signal
from .deblurring import Deblurring, EachImage

_SEARCH = 0.3  # Its share of the time.


@dataclass(frozen=True)
class BlindDeblurring:
    padding: str
    on_kernel: Callable[[Tensor], object] = lambda _: None

    def run(self, image: Signal, context: Context) -> Tensor:
        if len(image.images) > 1:
            return EachImage([self] * len(image.images)).run(image, context)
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
