"""The last step of a call: checks, safer results and the one warning."""

import warnings
from dataclasses import replace

import pytest
import torch
from helpers import db, logged, noisy, randn, scene

from torchgsr import NoiseModel, Settings, _backends, denoise, inpaint
from torchgsr._core.checks import Check, checked
from torchgsr._core.context import Context
from torchgsr._inpaint.checks import check_filling

MAN = scene("camera", 96, 1)


def context():
    return Context(Settings("fast"), _backends.load("svd"), torch.float32)


class IsSmall(Check):
    name, limit = "small", 1.0

    def __init__(self):
        self.tries = 0

    def measure(self, evidence):
        return evidence.flatten().tolist()

    def safer(self, evidence, context):
        for divisor in 2, 4, 8:
            self.tries += 1
            yield evidence / divisor

    def doubt(self, verdict):
        return None if verdict.passed else f"image {verdict.image} is still {verdict.last:g}"


def test_only_images_that_fail_get_a_safer_result_and_no_more_are_computed():
    with warnings.catch_warnings(action="error"), logged("checks") as messages:
        result = checked(torch.tensor([0.5, 2, 3]), lambda x: x, [check := IsSmall()], context())
    assert result.tolist() == [0.5, 1, 0.75] and check.tries == 2
    assert ["safer result passed" in message for message in messages] == [False, True, True]


def test_doubts_that_remain_give_one_warning():
    with pytest.warns(UserWarning, match="image 1 is still") as caught:
        checked(torch.tensor([1, 99, torch.nan]), lambda x: x, [IsSmall(), IsSmall()], context())
    assert len(caught) == 1


def test_a_filter_is_held_back_where_the_model_has_far_too_much_noise():
    clean = torch.cat([1000 * MAN[..., :64], 500 + MAN[..., 64:]], 2)
    y = clean + torch.cat([100 * randn(1, 96, 64), 0.01 * randn(1, 96, 32)], 2)
    model = replace(NoiseModel.poisson_gaussian(0, 100), banding=[[30.0, 0.0]])
    with pytest.warns(UserWarning, match="far less noise than its model"):
        result = denoise(
            y + torch.cat([30 * randn(96, 1).expand(1, 96, 64), 0 * y[..., 64:]], 2), model
        )
    assert (result - clean)[..., 68:].abs().max() < 1


def test_an_inverted_mask_is_named():
    holes = randn(96, 96) > 0.5
    with pytest.warns(UserWarning, match="may be inverted"):
        inpaint(MAN * ~holes, holes, preset="fast")
    with warnings.catch_warnings(action="error"):
        inpaint(MAN * ~holes, ~holes, preset="fast")
        inpaint(0 * MAN + 0.5 * ~holes, ~holes, preset="fast")


@pytest.mark.parametrize("wild", [9.0, torch.nan])
def test_a_filling_far_outside_the_picture_is_replaced(wild):
    images, observed = MAN[None, None], randn(1, 1, 1, 96, 96) < 1
    with pytest.warns(UserWarning, match="far outside"):
        result = check_filling(images, observed, images.where(observed, wild), context())
    assert db(result, images) > 28


def test_ordinary_pictures_pass_every_check():
    with warnings.catch_warnings(action="error"), logged("checks") as messages:
        denoise(noisy(MAN, 0.1), preset="fast")
    assert len(messages) == 4 and all(message.endswith(", passed") for message in messages)
