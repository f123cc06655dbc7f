"""Measures of ringing and of two of its causes, clipping and wrap-around; and a damped result."""

import torch
import torch.nn.functional as F
from torch import Tensor

from ..ops._convolution import fast_length
from ..ops._device import read
from ..ops._local import repeated
from ..ops._statistics import image_means, image_peaks, median, per_image, sample
from .picture import Picture
from .problem import InverseProblem, Unmeasured
from .residuals import Evidence
from .unmeasured import dilated

_BLOCK, _REACH = 16, 3  # The local range is that of 16×16 blocks, up to 3 away on each side.
_LEAST_RANGE = 1e-3  # Of the peak. A flat picture's range is rounding error.
# For `damped`: a factor on its share, and the largest share. Near the best on wrong kernels and the
# tuning photographs.
_DAMPING, _MOST_SHARE = 2.5, 0.25
_LAGS = 8  # The longest shift, in pixels, at which the slopes are correlated.
# For the log of the factor on the overshoot: the weights of its two terms, and its bound. These
# tell true kernels from wrong ones best, on the tuning photographs and drawings.
_DENSITY, _ALTERNATION, _MOST_LOG_FACTOR = 10.0, 2.0, 2.0
_INNER = 0.9  # A pixel is well inside a plateau if this share of its kernel lies on it.
_POINTS = 2.0  # Bright points go this many times further above the range than below it.
_DARK = 0.05  # Of the picture's range: how near its median is to its minimum, on a dark ground.
_BLACK = 0.25  # A ground is dark too if this share of the picture is exactly at its minimum.
_FAINT = 0.02  # Of a kernel's peak: weights under it are its tails.
_ORDINARY_TAILS = 0.1  # The most of a compact kernel's light that is in its tails.
_ONE_WAVE = 0.8  # The least correlation between the result and the picture, in a grating.
_LEAK = 0.003  # The share of a measurement that may come from the opposite edge.


def ringing(evidence: Evidence, picture: Picture) -> Tensor:
    """The overshoot, counted for less where the result looks like a sharp scene.

    True deblurring makes the slopes sparser. Ringing spreads them, and makes them alternate.
    """
    result, unmeasured = evidence.result.detach(), evidence.problem.unmeasured
    inside = picture.observed if unmeasured is None else picture.observed & ~unmeasured.pixels
    blurred = _slopes(evidence.problem.flattening.as_planes(evidence.predicted), inside)
    sharp = _slopes(result, picture.enlarged(inside))
    denser = _density(sharp) / _density(blurred) - 1
    alternation = _least_correlation(blurred) - _least_correlation(sharp)
    log_factor = _DENSITY * denser + _ALTERNATION * alternation
    factor = log_factor.nan_to_num(0).clamp(-_MOST_LOG_FACTOR, _MOST_LOG_FACTOR).exp()
    return _overshoot(evidence, picture) * factor


def _slopes(images: Tensor, inside: Tensor) -> Tensor:
    """`(B, C, 2, H - 2, W - 2)`: central differences down and across the middle plane."""
    images, inside = (one[:, :, images.shape[2] // 2, None] for one in (images, inside))
    images = images / image_peaks(images).clamp(min=torch.finfo(images.dtype).tiny)
    down = (images[..., 2:, 1:-1] - images[..., :-2, 1:-1]) * inside[..., 2:, 1:-1]
    across = (images[..., 1:-1, 2:] - images[..., 1:-1, :-2]) * inside[..., 1:-1, 2:]
    return torch.cat([down * inside[..., :-2, 1:-1], across * inside[..., 1:-1, :-2]], 2)


def _density(slopes: Tensor) -> Tensor:
    """Their mean size over their root mean square, which is low if they are sparse."""
    squares = slopes.square().sum(2)
    return image_means(squares.sqrt()) / image_means(squares).sqrt()


def _least_correlation(slopes: Tensor) -> Tensor:
    """The minimum of their autocorrelation, which is far below 0 if they alternate."""
    canvas = [fast_length(side + _LAGS) for side in slopes.shape[-2:]]
    power = torch.fft.rfft2(slopes, canvas).abs().square().sum((1, 2))
    correlation = torch.fft.irfft2(power, canvas).roll(_LAGS, 2)[:, : _LAGS + 1, : 2 * _LAGS + 1]
    return per_image(correlation.amin((1, 2)) / correlation[:, 0, _LAGS])


def _overshoot(evidence: Evidence, picture: Picture) -> Tensor:
    """Stars and print rightly go far beyond one end of the range, so the lesser excess counts."""
    result, problem = evidence.result.detach(), evidence.problem
    unmeasured = problem.unmeasured
    y = (picture.y / picture.gain).detach()
    peak = image_peaks(y).clamp(min=torch.finfo(y.dtype).tiny)
    y, x = y / peak, result / peak
    inside = picture.observed if unmeasured is None else picture.observed & ~unmeasured.added
    is_deep = problem.operator._dims == 3
    high, low = _local_maximum(y, inside, is_deep), -_local_maximum(-y, inside, is_deep)
    widening = haze(problem) * (high - low)
    is_grating = _is_grating(x, problem.flattening.as_planes(evidence.predicted) / peak, picture)
    excesses = []
    for sign, end, clipped in (1, high + widening, "too_bright"), (-1, low - widening, "too_dark"):
        used = inside if unmeasured is None else inside & ~dilated(getattr(unmeasured, clipped))
        excess = (sign * (x - picture.enlarged(end))).relu().where(picture.enlarged(used), 0)
        excesses.append(image_means(excess.masked_fill(is_grating, 0).square()))
    ranges = image_means((high - low).where(inside, 0).square()) + _LEAST_RANGE**2
    # Points on a dark ground ring a little below it under their true kernel, and still gain.
    least, most = map(per_image, torch.aminmax(y.flatten(1), dim=1))
    is_dark = image_means(median(sample(y))) - least < _DARK * (most - least)
    is_dark |= image_means((y == least).to(y)) > _BLACK
    are_points = is_dark & (excesses[0] > _POINTS**2 * excesses[1])
    return (torch.minimum(*excesses) / ranges).sqrt().masked_fill(are_points, 0)


def haze(problem: InverseProblem) -> float:
    """The light in the kernel's faint tails, over that in its core.

    Haze lowers the contrast of every edge, however wide, and deblurring rightly restores it.
    """
    core = 1.0
    for kernel in (one.kernel.detach().abs() for one in problem.operator._convolutions):
        in_core = kernel.where(kernel >= _FAINT * kernel.max(), 0).sum() / kernel.sum()
        core *= min(read(in_core) + _ORDINARY_TAILS, 1)
    return 1 / core - 1


def _is_grating(result: Tensor, blurred: Tensor, picture: Picture) -> Tensor:
    """Where the result is the picture's own wave at more contrast. Ringing adds other waves."""
    result = F.avg_pool2d(result.flatten(1, 2), picture.factor)
    # Second differences, since a blurred and a sharp edge are much alike in their values.
    sharp, soft = (
        torch.stack([one.diff(2, -1)[..., 1:-1, :], one.diff(2, -2)[..., 1:-1]])
        for one in (result, blurred.flatten(1, 2))
    )
    both, sharp, soft = (
        F.avg_pool2d(F.pad(one.sum(0), (1, 1, 1, 1)), _BLOCK, ceil_mode=True)
        for one in (sharp * soft, sharp.square(), soft.square())
    )
    is_alike = both.square() > _ONE_WAVE**2 * sharp * soft
    return picture.enlarged(_as_pixels(is_alike, blurred))


def _local_maximum(y: Tensor, inside: Tensor, is_deep: bool) -> Tensor:
    """`is_deep` says that the blur mixes planes, so that those nearby count too."""
    blocks = F.max_pool2d(y.where(inside, -torch.inf).flatten(1, 2), _BLOCK, ceil_mode=True)
    blocks = F.max_pool2d(blocks, 2 * _REACH + 1, 1, _REACH)
    if is_deep:
        columns = blocks.unflatten(1, y.shape[1:3]).flatten(3)
        blocks = F.max_pool2d(columns, (2 * _BLOCK + 1, 1), 1, (_BLOCK, 0)).reshape(blocks.shape)
    return _as_pixels(blocks, y)


def _as_pixels(blocks: Tensor, like: Tensor) -> Tensor:
    return repeated(blocks, _BLOCK)[..., : like.shape[-2], : like.shape[-1]].reshape(like.shape)


@torch.no_grad()
def plateau_ripple(evidence: Evidence, picture: Picture, plateaus: Unmeasured) -> Tensor:
    """How far the result falls short of a plateau, well inside it, over the picture's range.

    Nearer their edges a true scene may do so too: a box blur makes a plateau of a thin line.
    """
    problem, y = evidence.problem, picture.y / picture.gain
    low, high = map(per_image, torch.aminmax(y.flatten(1), dim=1))
    errors = (evidence.result - picture.enlarged(y)) / (high - low)
    ripples = []
    for marks, sign in (plateaus.too_bright, -1), (plateaus.too_dark, 1):
        cover = problem.flattening.as_planes(problem.forward(picture.enlarged(marks).to(errors)))
        inner = picture.enlarged(marks & (cover > _INNER * picture.gain))
        squares = (sign * errors).relu().square().where(inner, 0)
        ripples.append((image_means(squares) / image_means(inner.to(errors))).nan_to_num(0))
    return torch.maximum(*ripples).sqrt()


def damped(result: Tensor, problem: InverseProblem, picture: Picture) -> Tensor:
    """Part of the way from the picture to a result that sharpens the right edges, but too much.

    The share falls as the result's change outgrows that of blurring the picture once more.
    """
    unrestored = picture.unrestored()
    change = (result - unrestored).nan_to_num(0)
    with torch.no_grad():
        again = problem.flattening.as_planes(problem.forward(unrestored))
        blurring = (again - picture.y).where(picture.observed, 0) / picture.gain
        peak = image_peaks(change).clamp(min=torch.finfo(change.dtype).tiny)
        ratio = image_means((blurring / peak).square()) / image_means((change / peak).square())
        share = (_DAMPING * ratio).nan_to_num(0).clamp(max=_MOST_SHARE)
    return unrestored + share * change


@torch.no_grad()
def wrap_around(problem: InverseProblem, picture: Picture) -> Tensor:
    """The step between the picture's opposite edges, over what the operator leaves of it.

    Noise makes steps too, so the divisor is at least the step just inside the frame.
    """
    y = picture.y.detach() / picture.gain
    blurred = problem.flattening.as_planes(problem.forward(y)) / picture.gain
    inside = picture.observed
    if problem.unmeasured is not None:
        inside = inside & ~problem.unmeasured.added
    ratios = []
    for planes in (y, blurred, inside), (y.mT, blurred.mT, inside.mT):
        own, after, seen = (one[..., [-2, -1, 0, 1]] for one in planes)
        steps, softer = (one.diff().abs() * seen.all(-1, keepdim=True) for one in (own, after))
        across, inner = image_means(steps[..., 1]), image_means(steps[..., ::2])
        ratios.append((across / image_means(softer[..., 1]).maximum(inner)).nan_to_num(0, 0))
    return torch.maximum(*ratios)


@torch.no_grad()
def wrapped_pixels(problem: InverseProblem, picture: Picture) -> Tensor:
    """The pixels of each outer quarter that the operator mixes with the opposite quarter."""
    marks = torch.zeros_like(picture.observed)
    for dim in -2, -1:
        quarter = marks.shape[dim] // 4
        for source, target in (0, -quarter), (-quarter, 0):
            scene = torch.zeros_like(problem.like)
            scene.narrow(dim, source, quarter).fill_(1)
            reached = problem.flattening.as_planes(problem.forward(scene)) > _LEAK * picture.gain
            marks.narrow(dim, target, quarter).logical_or_(reached.narrow(dim, target, quarter))
    return marks
