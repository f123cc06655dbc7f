"""Simulated movies from a fixed camera, and scores for real ones, which have no truth."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

Movie = NDArray[np.float32]  # (T, H, W)


def still(scene: Movie, frames: int) -> Movie:
    return np.stack([scene] * frames).astype(np.float32)


def shifted(scene: Movie, shifts: NDArray[np.float64]) -> Movie:
    """A frame for each row of `shifts`, which are down and right."""
    return np.stack([ndimage.shift(scene, shift, mode="reflect") for shift in shifts])


def with_passing_square(scene: Movie, square: Movie, frames: int, speed: int) -> Movie:
    """The square goes to and fro along the middle, by `speed` pixels a frame."""
    movie, side = still(scene, frames), len(square)
    top, way = (len(scene) - side) // 2, scene.shape[1] - side
    for number, frame in enumerate(movie):
        left = abs(number * speed % (2 * way) - way)
        frame[top : top + side, left : left + side] = square
    return movie


def with_ripples(scene: Movie, frames: int, height: float) -> Movie:
    """Its lower half is displaced anew in each frame by about `height` pixels, as by water."""
    places = np.indices(scene.shape)
    heights = height * (places[0] > len(scene) / 2)
    shifts = (heights * noise((2, *scene.shape), 5, seed) for seed in range(frames))
    return np.stack(
        [ndimage.map_coordinates(scene, places + one, mode="reflect") for one in shifts]
    )


def noise(shape: tuple[int, ...], width: float = 0, seed: int = 0) -> Movie:
    """Of level 1, and blurred in each frame by a Gaussian of this width, as by registration."""
    white = np.random.default_rng(seed).standard_normal(shape)
    blurred = ndimage.gaussian_filter(white, (0, width, width))
    return np.asarray(blurred / blurred.std(), np.float32)


def transients(
    shape: tuple[int, ...], width: float, decay: float, count: int, seed: int = 0
) -> tuple[Movie, Movie]:
    """Gaussian spots of height 1, times `decay` in each later frame; and their onsets alone."""
    rng, (rows, cols) = np.random.default_rng(seed), np.indices(shape[1:])
    events, onsets = np.zeros((2, *shape), np.float32)
    for start in np.linspace(0, shape[0], count + 2)[1:-1].astype(int):
        row, col = rng.uniform(0.2, 0.8, 2) * shape[1:]
        spot = np.exp(-((rows - row) ** 2 + (cols - col) ** 2) / (2 * width**2))
        onsets[start] += spot
        events[start:] += spot * decay ** np.arange(shape[0] - start)[:, None, None]
    return events, onsets


def height_kept(response: Movie, events: Movie, onsets: Movie) -> float:
    """The share of the events' height, at their onsets, that is in a result's `response`."""
    return float((response * onsets).sum() / (events * onsets).sum())


def fluctuation_kept(result: Movie, movie: Movie) -> float:
    """The standard deviation of the frames' differences, over the input's."""
    return float(np.diff(result, axis=0).std() / np.diff(movie, axis=0).std())


def correlations(frames: Movie, truth: Movie) -> list[float]:
    """Of each frame with one image, both band-passed by Gaussians of 1 and 6 pixels."""
    *own, reference = (
        (ndimage.gaussian_filter(one, 1) - ndimage.gaussian_filter(one, 6)).ravel()
        for one in (*frames, truth)
    )
    return [float(np.corrcoef(one, reference)[0, 1]) for one in own]
