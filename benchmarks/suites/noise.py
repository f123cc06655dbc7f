"""`sigma=None`: white noise, camera noise and none."""

from collections.abc import Iterator
from statistics import mean, median

from torchgsr import denoise, estimate_sigma
from torchgsr.metrics import psnr

from ..harness.contest import Method, contest
from ..harness.protocol import load_folder
from ..harness.report import table
from ..harness.setting import Setting
from .denoising import noisy_cases


def run(setting: Setting) -> Iterator[str]:
    images, rows = setting.images("set12"), []
    methods: dict[str, Method] = {"known": denoise, "estimated": lambda y, _: denoise(y)}
    for sigma in setting.levels(10, 25, 50):
        cases = noisy_cases(images, sigma)
        error = mean(abs(float(estimate_sigma(y)) / sigma - 1) for _, (y, _) in cases)
        known, estimated = contest(methods, cases).values()
        extra = median(a / b - 1 for a, b in zip(estimated.times, known.times, strict=True))
        rows.append([sigma, f"{error:.1%}", known.psnr, estimated.psnr, f"{extra:+.0%}"])
    yield f"The `balanced` preset on {setting.label('Set12')}."
    yield table(["σ", "Mean error of the estimate", "σ given", "σ estimated", "Time"], rows)
    kept = median(float(psnr(denoise(image), image, 255)) for image in images)
    yield f"With no noise added, the median result is {kept:.1f} dB from its input."

    if setting.data and setting.is_standard:
        files = [image.to(setting.device) for image in load_folder(setting.data / "camera-noise")]
        pairs = [(truth, (shot,)) for truth, shot in zip(files[::2], files[1::2], strict=True)]
        before, after = contest({"shot": lambda y: y, "denoised": denoise}, pairs).values()
        yield f"Five real camera shots go from {before.psnr:.2f} to {after.psnr:.2f} dB."
