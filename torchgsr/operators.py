"""Linear measurement models `y = Hx + η` for `torchgsr.restore`.

Each takes tensors of shape `(..., H, W)`, or `(..., D, H, W)` for `Blur3d`, and works on their
device and in their dtype. They compose with `@`. Any other object with `A` and `A_adjoint` serves
`restore` as well.
"""

from collections.abc import Callable
from numbers import Integral
from typing import Any

import torch
from torch import Tensor, nn

from ._inputs.dtypes import as_real_tensor, check_finite
from ._inputs.limits import check_result_size
from ._inputs.masks import as_observed
from ._inverse.data_steps import CONJUGATE_GRADIENTS, DIAGONAL, DataStep, by_fft
from ._inverse.kernels import check_kernel_fits, check_kernel_shape
from ._inverse.measurement_noise import noise_in_projections
from ._inverse.operator import Composition as Composition  # Saved compositions name it here.
from ._inverse.operator import Operator
from ._inverse.problem import InverseProblem, MeasurementNoise
from .ops._convolution import Convolution, Unpadded
from .ops._device import exact_matmul, has_values, moved

__all__ = ["Blur", "Blur3d", "Downsample", "Mask", "Operator", "RandomProjection"]

_PADDINGS = ("reflect", "circular")


class Mask(Operator):
    """Keeps the observed pixels and zeroes the rest. `restore` treats it as `inpaint` does.

    Args:
        mask: Non-zero where observed; it broadcasts against the image.

    Examples:
        >>> torchgsr.operators.Mask(torch.eye(2) > 0).A(torch.ones(2, 2)).tolist()
        [[1.0, 0.0], [0.0, 1.0]]
    """

    _FIELDS = ("mask",)
    _gives_pictures = _is_inpainting = True
    _last_mask = property(lambda self: self.mask)
    _is_planewise = property(lambda self: self.mask.ndim <= 2)

    def __init__(self, mask: Any) -> None:
        values = as_real_tensor(mask, "mask")
        if torch.compiler.is_compiling():  # A graph cannot look at values.
            self.mask = values.bool()
        else:
            check_finite(values.float(), "mask")
            self.mask = as_observed(values)

    def A(self, x: Tensor) -> Tensor:
        """The measurements of an image."""
        return x.where(moved(self.mask, x), 0)

    def A_adjoint(self, y: Tensor) -> Tensor:
        """The transpose of `A`."""
        return self.A(y)

    def _data_step(self, problem: InverseProblem) -> DataStep:
        return DIAGONAL


class Blur(nn.Module, Operator):
    """Convolution with a kernel, which keeps the image's size.

    Args:
        kernel: The point spread function, `(h, w)` with its centre at `(h // 2, w // 2)`, or
            `(C, h, w)` for one per channel. It is used as given, so it should sum to 1, and
            `restore` warns if it does not. An `nn.Parameter` is registered as `kernel`, and gets
            gradients, through `restore` too.
        padding: With `"reflect"`, `A` mirrors the image at its borders and `restore` assumes
            nothing about the scene beyond them, so photographs do not ring. `"circular"` is for
            images that really wrap around, and is faster.

    Examples:
        >>> torchgsr.operators.Blur(torch.ones(3, 3) / 9).A(torch.rand(3, 16, 16)).shape
        torch.Size([3, 16, 16])
    """

    _FIELDS = "kernel", "_stride", "_is_circular"
    _is_planewise = _gives_pictures = True
    _convolutions = property(lambda self: (self._convolution,))
    _edge_blur = property(lambda self: None if self._is_circular else self._convolution)
    _wraps_round = property(lambda self: self._is_circular)

    def __init__(self, kernel: Any, padding: str = "reflect") -> None:
        super().__init__()
        kernel = kernel if isinstance(kernel, nn.Parameter) else as_real_tensor(kernel, "kernel")
        check_kernel_shape(tuple(kernel.shape), self._dims)
        kernel = kernel if kernel.is_floating_point() else kernel.float()
        if not torch.compiler.is_compiling() and has_values(kernel):
            check_finite(kernel, "kernel", "; pass finite weights that sum to 1")
            if not kernel.flatten(-self._dims).any(-1).all():
                raise ValueError("kernel is all zero; pass weights that sum to 1")
        if padding not in _PADDINGS:
            raise ValueError(f"padding must be 'reflect' or 'circular', got {padding!r}")
        self.kernel, self._stride, self._is_circular = kernel, 1, padding == "circular"

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_convolution" not in state:
            super().__setstate__(state)
            return
        nn.Module.__init__(self)  # It was saved before it was a module.
        self.kernel, self._stride, self._is_circular, _ = state.pop("_convolution")
        vars(self).update(state)

    @property
    def _convolution(self) -> Convolution:
        kernel = self.kernel
        while kernel.ndim > self._dims and len(kernel) == 1:
            kernel = kernel[0]
        return Convolution(kernel, self._stride, self._is_circular, self._dims)

    def forward(self, x: Tensor) -> Tensor:
        """The same as `A`."""
        return self.A(x)

    def A(self, x: Tensor) -> Tensor:
        """The measurements of an image."""
        check_kernel_fits(self._convolution, x)
        return self._convolution.A(x)

    def A_adjoint(self, y: Tensor) -> Tensor:
        """The transpose of `A`."""
        check_kernel_fits(self._convolution, y)
        if self._stride > 1:
            check_result_size(*self._image_size(y.shape[-2], y.shape[-1]), 1)
        return self._convolution.A_adjoint(y)

    def _with_kernels(self, change: Callable[[Tensor, int], Tensor]) -> Operator:
        kernel = change(self.kernel, self._dims)
        return self if kernel is self.kernel else self._of(kernel, self._stride, self._is_circular)

    def _unpadded(self, image: Tensor) -> Unpadded:
        return Unpadded(self._convolution, self._convolution.size_of(image), image)

    def _data_step(self, problem: InverseProblem) -> DataStep:
        # With a weight for each measurement, it is no longer a convolution.
        return by_fft(self._convolution) if problem.noise.weights is None else CONJUGATE_GRADIENTS


class Blur3d(Blur):
    """Convolution of volumes, `(B, C, D, H, W)`, with a microscope's point spread function.

    `restore` then reads `y` as `denoise_volume` does, so `(D, H, W)` is one volume.

    Args:
        psf: `(d, h, w)` with its centre at `(d // 2, h // 2, w // 2)`, or `(C, d, h, w)` for one
            per channel. It is used as given, so it should sum to 1; `deblur_volume` takes one as it
            was measured. An `nn.Parameter` is registered as `kernel`.
        padding: As for `Blur`, along all three axes.

    Examples:
        >>> torchgsr.operators.Blur3d(torch.ones(5, 3, 3) / 45).A(torch.rand(8, 16, 16)).shape
        torch.Size([8, 16, 16])
    """

    _dims = 3

    def __init__(self, psf: Any, padding: str = "reflect") -> None:
        super().__init__(psf, padding)


class Downsample(Blur):
    """Blurs, then keeps one pixel in `factor` along each side, which `factor` must divide.

    Args:
        factor: An integer from 1 to 16.
        kernel: As for `Blur`; pixels 0, `factor`, 2·`factor` and so on are then kept. By default
            the result is the antialiased bicubic reduction that Pillow and torch compute.
        padding: As for `Blur`.

    Examples:
        >>> torchgsr.operators.Downsample(2).A(torch.rand(3, 16, 16)).shape
        torch.Size([3, 8, 8])
    """

    def __init__(self, factor: int, kernel: Any = None, padding: str = "reflect") -> None:
        if not isinstance(factor, Integral) or not 1 <= int(factor) <= 16:
            raise ValueError(f"factor must be an integer from 1 to 16, got {factor!r}")
        super().__init__(_bicubic(factor) if kernel is None else kernel, padding)
        self._stride = int(factor)


def _bicubic(factor: int) -> Tensor:
    """Keys's cubic, `factor` times as wide, and centred on the middle of each block of pixels."""
    offsets = torch.arange(-3 * factor, 3 * factor + 1, dtype=torch.float64, device="cpu")
    t = (offsets + (factor - 1) / 2).abs() / factor
    near, far = (1.5 * t - 2.5) * t * t + 1, ((2.5 - 0.5 * t) * t - 4) * t + 2
    weights = torch.where(t < 1, near, far * (t < 2))
    spare = (factor + 3) // 2 + (factor == 1)  # Taps that are zero at both ends.
    weights = weights[spare : len(weights) - spare] / weights.sum()
    return torch.outer(weights, weights)


class RandomProjection(Operator):
    """Compressive sensing: each block is projected onto the same random orthonormal rows.

    An image `(..., H, W)`, whose sides must be multiples of `block_size`, gives measurements
    `(..., H / block_size, m·W / block_size)`, with each block's `m` numbers side by side.

    Args:
        ratio: Measurements per pixel, above 0 and at most 1.
        block_size: The blocks' side, from 2 to 64.
        seed: The same seed gives the same rows.

    Examples:
        >>> torchgsr.operators.RandomProjection(0.25).A(torch.rand(1, 32, 32)).numel()
        256
    """

    _FIELDS = "_block_size", "_columns"
    _is_planewise, _gives_pictures = True, False

    def __init__(self, ratio: float, block_size: int = 32, seed: int = 0) -> None:
        if not 0 < ratio <= 1:
            raise ValueError(f"ratio must be above 0 and at most 1, such as 0.2, got {ratio!r}")
        if not isinstance(block_size, int) or not 2 <= block_size <= 64:
            raise ValueError(f"block_size must be an integer from 2 to 64, got {block_size!r}")
        shape = block_size**2, max(round(ratio * block_size**2), 1)
        generator = torch.Generator().manual_seed(seed)
        gaussian = torch.randn(shape, generator=generator, dtype=torch.float64, device="cpu")
        self._block_size, self._columns = block_size, torch.linalg.qr(gaussian).Q

    def A(self, x: Tensor) -> Tensor:
        """The measurements of an image."""
        side = self._block_size
        if x.shape[-2] % side or x.shape[-1] % side:
            raise ValueError(
                f"the image's sides {tuple(x.shape[-2:])} must be multiples of block_size={side}; "
                "crop or pad it"
            )
        blocks = x.unfold(-2, side, side).unfold(-2, side, side).flatten(-2)
        return exact_matmul(blocks, moved(self._columns, x)).flatten(-2)

    def A_adjoint(self, y: Tensor) -> Tensor:
        """The transpose of `A`."""
        side, count = self._block_size, self._columns.shape[1]
        if y.shape[-1] % count:
            raise ValueError(f"y's last side, {y.shape[-1]}, must be a multiple of {count}")
        blocks = exact_matmul(y.unflatten(-1, (-1, count)), moved(self._columns, y).T)
        return blocks.unflatten(-1, (side, side)).transpose(-3, -2).flatten(-2).flatten(-3, -2)

    def _image_size(self, height: int, width: int) -> tuple[int, int]:
        return height * self._block_size, width // self._columns.shape[1] * self._block_size

    def _measure_noise(self, problem: InverseProblem) -> MeasurementNoise:
        return noise_in_projections(problem, self._columns)

    def _data_step(self, problem: InverseProblem) -> DataStep:
        return DIAGONAL
