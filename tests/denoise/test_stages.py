"""Each stage comes back from a round trip, and does what a formula says."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import counts, noisy, photo, randn, scattered
from scipy import stats
from torch.testing import assert_close

from torchgsr import NoiseModel
from torchgsr._denoise import scales, stages
from torchgsr._inpaint import filling
from torchgsr._inverse.terms.spectrum import KnownSpectrum
from torchgsr._measure import layout
from torchgsr._measure.signal import Signal

COLOUR = noisy(photo(48, 3))[None, :, None]
GREY = COLOUR[:, :1]
PHOTONS = NoiseModel.poisson_gaussian(1)
FREQUENCIES = np.hypot(*np.meshgrid(*[np.fft.fftfreq(32)] * 2))
BLOTCHES = NoiseModel.from_spectrum(32**2 / (1 + (FREQUENCIES / 0.15) ** 2))


def white(images, sigma=0.1, **fields):
    sigma = torch.as_tensor(sigma).reshape(1, -1, 1, 1, 1)
    return Signal(images, images.dtype, sigma, **fields)


def modelled(images, model):
    return Signal(images, images.dtype, noise=model._for(images))


def normal(images, sigma=0.1):
    return stages.normalise(white(images, sigma))[0]


def with_hole(side):
    observed = torch.ones(1, 1, 1, side, side, dtype=torch.bool)
    observed[..., 70:73, 60:90] = False
    return white(randn(1, 1, 1, side, side), 0.0, observed=observed)


ROUND_TRIPS = {
    layout.set_alpha_aside: white(torch.cat([COLOUR, GREY], 1)),
    layout.merge_grey: white(GREY.expand(-1, 3, -1, -1, -1)),
    layout.split_mosaic: white(GREY[..., :47, :]),
    layout.join_mosaic: white(torch.cat([COLOUR, GREY], 1), [0.1, 0.2, 0.2, 0.3]),
    stages.scale_by_noise: modelled(GREY, NoiseModel.poisson_gaussian(0.01, 0.1, 0.2)),
    stages.stabilise: modelled(GREY, PHOTONS),
    stages.whiten: modelled(COLOUR, BLOTCHES),
    stages.balance_chroma: replace(modelled(COLOUR, PHOTONS), sigma=torch.ones(1, 1, 1, 1, 1)),
    stages.normalise: white(5 * COLOUR + 3),
    stages.to_components: normal(COLOUR, [0.1, 0.2, 0.05]),
    filling.cut_tiles: with_hole(300),
}


def visible_change(stage, images):
    """A small, smooth change that the stage passes on, and that is zero at the borders."""
    height, width = images.shape[-2:]
    down, across = (
        torch.sin(torch.arange(n) * 0.3) * torch.hann_window(n) ** 2 for n in (height, width)
    )
    if stage is filling.cut_tiles:
        return 0.01 * ~ROUND_TRIPS[stage].observed
    change = 0.01 * down[:, None] * across * torch.ones_like(images)
    if stage is layout.set_alpha_aside:
        change[:, -1] = 0
    return change


@pytest.mark.parametrize("stage", ROUND_TRIPS, ids=lambda stage: stage.__name__)
def test_the_inverse_takes_back_the_images_and_a_change_to_them(stage):
    """Many inverses add a change to the images that they kept, so the first alone shows nothing."""
    given = ROUND_TRIPS[stage]
    signal, inverse = stage(given)
    assert_close(inverse(signal.images), given.images, atol=1e-4, rtol=1e-4)
    changed = given.images + visible_change(stage, given.images)
    if signal.units is not None and given.units is None:
        moved = signal.units.apply(changed)  # Anew, the stage would choose other units.
    else:
        moved = stage(given.with_images(changed))[0].images
    assert_close(inverse(moved), changed, atol=3e-4, rtol=0)


def test_normalising_survives_huge_values():
    signal, inverse = stages.normalise(white(1e20 * COLOUR + 3e20, 1e19))
    assert signal.images.abs().max() < 2 and signal.variance.isfinite()
    assert_close(inverse(signal.images), 1e20 * COLOUR + 3e20)


@pytest.mark.parametrize("stage", [stages.take_as_white, stages.subtract_banding])
def test_a_stage_with_no_inverse_passes_the_estimate_on(stage):
    given = modelled(GREY, replace(NoiseModel.poisson_gaussian(0, 0.1), banding=[[0.1, 0.0]]))
    assert stage(given)[1](GREY.flip(3)).equal(GREY.flip(3))


def test_white_noise_keeps_its_level():
    signal, _ = stages.take_as_white(modelled(GREY, NoiseModel.poisson_gaussian(0, 0.1)))
    assert float(signal.sigma) == pytest.approx(0.1) and signal.noise is None


def test_a_result_is_lifted_from_the_mean_of_skewed_noise_towards_its_median():
    skewed = (
        1 - (0.5 * randn(1, 3, 1, 160, 160)).exp()
    )  # With a long lower tail, and a median of 0.
    for sign, expected in (1, skewed.median()), (-1, -skewed.mean()):
        _, inverse = stages.undo_darkening(modelled(sign * skewed, BLOTCHES))
        result = inverse(sign * skewed.mean().expand_as(skewed))
        assert float(result.mean()) == pytest.approx(float(expected), abs=0.05)


def test_layouts_pick_the_right_pixels():
    assert layout.set_alpha_aside(white(COLOUR))[0].images.equal(COLOUR[:, :2])
    assert layout.merge_grey(ROUND_TRIPS[layout.merge_grey])[0].images.equal(GREY)
    assert layout.split_mosaic(white(GREY))[0].images[:, 2].equal(GREY[:, 0, :, 1::2, ::2])


def test_stabilising_counts_is_anscombes_transform_and_the_inverse_is_unbiased():
    y = counts(torch.full((1, 1, 1, 200, 200), 2.0))
    signal, inverse = stages.stabilise_counts(modelled(y, PHOTONS))
    assert_close(signal.images, 2 * (y + 3 / 8).sqrt() - 2 * (3 / 8) ** 0.5, atol=1e-3, rtol=0)
    mean = inverse(signal.images.mean().expand_as(y))
    assert float(mean.mean()) == pytest.approx(float(y.mean()), rel=1e-3)


def test_whitening_divides_by_the_spectrum():
    model, row = replace(BLOTCHES, leeway=[1e-9]), torch.arange(128.0)
    wave = torch.cos(row * (2 * torch.pi / 8)).expand(1, 1, 1, 128, 128)
    found = stages.whiten(modelled(wave, model))[0].images
    expected = wave / float(model.spectrum[0, 0, 4]) ** 0.5
    assert_close(found[..., 32:96], expected[..., 32:96], atol=0.02, rtol=0)


def test_unclipping_inverts_the_mean_of_a_clipped_gaussian():
    truth = torch.linspace(0, 0.4, 9).view(1, 1, 1, 1, -1)
    means = truth * stats.norm.cdf(truth / 0.1) + 0.1 * stats.norm.pdf(truth / 0.1)
    model = replace(PHOTONS, limits=[[0.0, 1.0]], spill=[[0.1, 0.0]])
    _, inverse = stages.undo_clipping(modelled(truth, model))
    assert_close(inverse(means.float()), truth, atol=0.004, rtol=0)


def test_the_data_step_for_a_spectrum_solves_its_equation():
    y, v = randn(2, 1, 1, 1, 12, 1).double()
    spectrum = 1 + torch.cos(torch.arange(48.0).double() * (2 * torch.pi / 48)).view(1, 1, 48, 1)
    covariance = torch.eye(12) + (torch.ones(11).diag(1) + torch.ones(11).diag(-1)) / 2
    expected = torch.linalg.solve(torch.eye(12) + 3 * covariance, (y - v).flatten().float())
    found = KnownSpectrum.of(y[None], spectrum, v[None]).step(v[None], torch.tensor(3.0), v) - v
    torch.testing.assert_close(found.flatten().float(), expected, atol=0.02, rtol=0)


def test_banding_on_a_flat_image_is_taken_off():
    offsets = 0.1 * randn(1, 1, 1, 64, 1).expand(-1, -1, -1, -1, 64)
    model = replace(PHOTONS, banding=[[0.1, 0.0]])
    assert stages.subtract_banding(modelled(offsets, model))[0].images.std() < 0.02


def test_components_have_equal_independent_noise_of_the_variance_that_they_report():
    sigma = torch.tensor([0.05, 0.1, 0.3])
    noise = sigma.view(1, 3, 1, 1, 1) * randn(1, 3, 1, 300, 300)
    signal, _ = stages.to_components(normal(noise, sigma))
    variance = signal.variance.flatten()
    assert_close(variance, variance[:1].expand(3), rtol=1e-3, atol=0)
    assert_close(signal.images.view(3, -1).cov() / variance, torch.eye(3), atol=0.02, rtol=0)


def test_a_cube_of_three_spectra_has_three_components():
    cube = noisy(torch.einsum("bc,ncdhw->nbdhw", randn(20, 3), COLOUR), 0.01)
    assert stages.to_subspace(normal(cube, 0.01))[0].images.shape[1] == 3


def test_a_cubes_inverse_drops_the_noise_outside_its_spectra_and_takes_back_a_change():
    cube = torch.einsum("bc,ncdhw->nbdhw", randn(20, 3), COLOUR)
    given = normal(noisy(cube, 0.01, seed=5), 0.01)
    signal, inverse = stages.to_subspace(given)
    clean = given.units.apply(cube)
    errors = [(one - clean).square().mean() for one in (inverse(signal.images), given.images)]
    assert float(errors[0] / errors[1]) == pytest.approx(3 / 20, abs=0.02)
    codes = signal.images.mean((2, 3, 4), keepdim=True).expand_as(signal.images)
    assert_close(
        inverse(codes), clean.mean((2, 3, 4), keepdim=True).expand_as(clean), atol=1e-3, rtol=0
    )


def test_no_pixel_moves_by_more_than_eight_sigmas():
    signal, inverse = stages.normalise(white(GREY, 0.01))
    assert_close(inverse(signal.images + 5), GREY + 0.08)


def test_a_coarser_scale_has_the_variance_that_it_reports_and_gives_its_low_frequencies():
    noise = normal(randn(1, 1, 1, 256, 256), 1.0)
    for scale in scales.split(noise, 3):
        assert float(scale.images.var()) == pytest.approx(float(scale.variance), rel=0.05)
    fine, coarse = (scale.images for scale in scales.split(noise, 2))
    assert_close(scales.merge(fine, coarse, 1.0), fine)
    assert_close(scales.merge(fine, coarse + 1, 0.5), fine + 0.5)


def test_holes_in_a_flat_image_are_guessed_exactly():
    flat, observed = torch.full_like(GREY, 0.7), scattered(GREY).expand_as(GREY)
    signal, inverse = filling.guess_holes(white(flat * observed, 0.0, observed=observed))
    assert_close(inverse(signal.images), flat)
