import pytest
import torch
from helpers import noisy, photo
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

from torchgsr.metrics import psnr, ssim


@pytest.mark.parametrize("channels", [1, 3])
def test_metrics_equal_scikit_image(channels):
    clean = photo(40, channels).double()
    y = noisy(clean)
    window = {"gaussian_weights": True, "use_sample_covariance": False, "channel_axis": 0}
    assert psnr(y, clean) == pytest.approx(
        peak_signal_noise_ratio(clean.numpy(), y.numpy(), data_range=1)
    )
    assert ssim(y, clean) == pytest.approx(
        structural_similarity(clean.numpy(), y.numpy(), data_range=1, **window)
    )


def test_one_score_an_image_and_the_dtypes_range():
    reference = torch.zeros(2, 1, 12, 12, dtype=torch.uint8)
    scores = psnr(reference + torch.tensor([0, 255], dtype=torch.uint8).view(2, 1, 1, 1), reference)
    assert scores.tolist() == [torch.inf, 0]
    with pytest.raises(ValueError, match="differ in shape"):
        psnr(reference, reference[0])
