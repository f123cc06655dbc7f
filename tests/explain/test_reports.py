"""What `explain` says of each kind of call, and that saying it changes nothing."""

import io
import re
import threading
from html.parser import HTMLParser

import dask.array
import numpy as np
import pytest
import torch
from helpers import as_jpeg, hard_to_tell, noisy, photo, randn, scattered, scene
from PIL import Image

import torchgsr
from torchgsr import Settings, denoise, explain
from torchgsr._explain.pictures import panels
from torchgsr._recording.recorder import active_record
from torchgsr.operators import Blur, Downsample, Mask

X, BOX = photo(48, 3), torch.ones(3, 3) / 9
Y, BLURRED, CLIP = noisy(X), noisy(Blur(BOX).A(X), 0.01), noisy(X[:, :24, :24].repeat(4, 1, 1, 1))
QUICK = Settings("fast", passes=2)
CALLS = {
    "denoise": (Y,),
    "denoise_video": (CLIP, 0.1),
    "denoise_volume": (CLIP[:, 0].numpy(), 0.1),
    "inpaint": (X, scattered(X)),
    "restore": (Downsample(2).A(X), Downsample(2), 0.01),
    "restore_video": (CLIP[None], Mask(scattered(CLIP)), 0.1),
    "deblur": (BLURRED, BOX),
    "deblur_volume": (CLIP[:, 0], torch.ones(1, 3, 3), 0.1),
    "deblock": (as_jpeg(X, 20),),
    "remove_pattern": (X[0] + 0.2 * randn(48),),
}


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.filterwarnings("ignore")
def test_every_restoring_function_is_explained(name):
    function, arguments = getattr(torchgsr, name), CALLS[name]
    report = explain(function, *arguments, preset=QUICK)
    assert np.array_equal(report.result, function(*arguments, preset=QUICK))
    assert np.array_equal(report.result, function(*arguments, preset=report.plan))
    assert str(report).startswith(f"{name} ran") and re.search("Algorithm 1|ADMM", str(report))
    assert len(report.plan.schedule) >= 2 and report.times["pass 2"] > 0
    assert report._repr_html_().count("<img") == (2 if name == "restore" else 3)
    group = report.group_at(13, 17)
    offsets = torch.tensor([13, 17]) - group.corners[0, -2:]
    assert ((offsets >= 0) & (offsets < group.patches.shape[-1])).all()


def test_the_noise_is_what_was_given_or_else_what_was_measured():
    given = explain(denoise, Y, sigma=np.float64(0.1), preset="fast").noise
    assert given == 0.1 and type(given) is float
    assert explain(denoise, Y, preset="fast").noise == torchgsr.estimate_noise(Y)
    found = explain(torchgsr.deblur, BLURRED, BOX, preset=QUICK).noise
    assert found == pytest.approx(0.01, rel=0.25)


def test_checks_and_warnings_are_listed():
    with pytest.warns(UserWarning, match="hard to tell") as caught:
        report = explain(denoise, hard_to_tell(), preset="fast")
    assert report.warnings == tuple(str(one.message) for one in caught)
    assert [one.check for one in report.checks if not one.passed] == ["noise is told from texture"]
    assert "hard to tell" in str(report) and "failed" in str(report)


def test_the_passes_have_the_users_settings():
    report = explain(denoise, Y, 0.1, preset=Settings("paper", patch_size=5, passes=2))
    assert [(one.patch_size, one.group_size) for one in report.plan.schedule] == [(5, 60)] * 2


def test_the_pictures_are_before_after_and_their_difference():
    report = explain(denoise, Y, 0.1, preset="fast")
    shown = panels(report._before, report._after).values()
    before, after, removed = (np.array(Image.open(io.BytesIO(png)), float) for png in shown)
    for picture, image in (before, Y), (after, report.result):
        assert np.abs(picture - 255 * image.clamp(0, 1).permute(1, 2, 0).numpy()).max() < 0.51
    assert np.corrcoef(removed.ravel(), (Y - report.result).permute(1, 2, 0).ravel())[0, 1] > 0.99


@pytest.mark.parametrize("opener", [torchgsr.io.read_image, Image.open])
def test_a_files_name_stays_text(opener, tmp_path):
    name = "<img src=x onerror=a()> & $b$ \x1b[2J.png"
    torchgsr.io.write_image(tmp_path / name, (255 * X).byte())
    report = explain(denoise, opener(tmp_path / name), 20, preset="fast")
    page, tags, texts = HTMLParser(), [], []
    page.handle_starttag, page.handle_data = lambda tag, _: tags.append(tag), texts.append
    page.feed(report._repr_html_())
    spelt = name.replace("\x1b", "\\x1b")
    assert tags.count("img") == 3 and spelt in "".join(texts) and spelt in str(report)
    assert not any(re.search(r"\$.*\$", text) for text in texts)


def test_gradients_and_modules_pass_through():
    y = Y.clone().requires_grad_()
    report = explain(torchgsr.Denoiser("fast"), y, 0.1)
    (explained,), (plain,) = (
        torch.autograd.grad(x.square().sum(), y)
        for x in (report.result, denoise(y, 0.1, preset="fast"))
    )
    assert explained.equal(plain)


def test_other_threads_and_inner_calls_stay_out():
    def meddle(_):
        denoise(Y, 0.3, preset="fast")
        thread = threading.Thread(target=denoise, args=(Y, 0.3), kwargs={"preset": "fast"})
        thread.start()
        thread.join()

    plain, meddled = (explain(denoise, Y, 0.1, preset=QUICK, callback=c) for c in (None, meddle))
    assert meddled.plan == plain.plan
    assert meddled.group_at(9, 9).patches.equal(plain.group_at(9, 9).patches)


def test_tiles_and_empty_batches(small_tiles):
    y = noisy(scene("camera", 128, 1))[0].numpy()
    report = explain(denoise, y, preset="fast", out=np.empty_like(y))
    lazy = explain(
        torchgsr.denoise_volume, dask.array.from_array(np.stack([y] * 4)), 0.1, preset="fast"
    )
    assert lazy.plan.preset == "fast" and "Dask" in lazy._repr_html_()
    assert report.risk is None and "128×128" in str(report)
    assert report._repr_html_().count("<img") == 3
    assert "0 images" in str(explain(denoise, torch.zeros(0, 1, 16, 16), 0.1))


def test_what_is_no_restoring_call_is_refused():
    for function in Y, torchgsr.estimate_noise, torch.abs:
        with pytest.raises(TypeError, match="restoring function"):
            explain(function, Y)
    with pytest.raises(ValueError, match="one call"):
        explain(lambda y: denoise(denoise(y, 0), 0), Y)
    assert active_record() is None
