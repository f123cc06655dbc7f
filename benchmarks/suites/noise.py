"""`sigma=None`: real noise, white noise, photon noise and none."""

from collections.abc import Iterator
from functools import partial
from statistics import mean, median

import torch
from torch import Tensor

from torchgsr import NoiseModel, denoise, restore
from torchgsr.metrics import psnr
from torchgsr.operators import Blur

from ..harness import peers
from ..harness.contest import Method, contest
from ..harness.degradations import gaussian_kernel
from ..harness.noises import NARROW_KERNELS, as_bytes, filtered_noise, photon_counts, through_jpeg
from ..harness.protocol import add_noise, centre_crop, load_pairs, were_tuned_on
from ..harness.report import table
from ..harness.setting import Setting
from .denoising import noisy_cases

_SETS = {
    "SIDD, phones": "sidd",
    "FMD, microscopes": "fmd",
    "PolyU, camera JPEGs": "polyu",
    "OCT, retinas": "oct",
    "Nam et al., cameras": "camera-noise",
}


def _clipped(method: Method) -> Method:
    return lambda shot: method(shot).clamp(0, 255)


def real(setting: Setting) -> Iterator[str]:
    if not (setting.data and setting.is_standard):
        yield "This needs the standard sets."
        return
    rows = []
    for title, folder in _SETS.items():
        pairs = [(x, (y.to(setting.device),)) for x, y in load_pairs(setting.data / folder)]
        methods = {name: _clipped(partial(denoise, preset=name)) for name in ("balanced", "best")}
        shot, ours, best = contest({"shot": lambda y: y, **methods}, pairs).values()
        gains = [after - before for after, before in zip(ours.psnrs, shot.psnrs, strict=True)]
        tuned = were_tuned_on(setting.data, folder)
        rest = [score for score, is_tuned in zip(ours.psnrs, tuned, strict=True) if not is_tuned]
        row = [title, len(pairs), shot.psnr, ours.psnr, best.psnr, f"{min(gains):+.2f}"]
        rows.append([*row, f"{mean(rest):.2f} on {len(rest)}" if rest else "all tuned on"])
    yield (
        "`denoise(image)` with no σ, and results clipped to 0 to 255. The tuning data has some of "
        "these pairs, and other crops of some of SIDD's and PolyU's photographs. The last column "
        "is the default's score on the rest."
    )
    header = ["Set", "Pairs", "Input", "Default", "`best`", "The default's worst gain"]
    yield table([*header, "Not tuned on"], rows)
    phones = [(x, (y.to(setting.device),)) for x, y in load_pairs(setting.data / "sidd")[:3]]
    both = {"ours": _clipped(denoise), "bm3d": _clipped(peers.blind_bm3d)}
    own, peer = contest(both, phones).values()
    yield (
        f"On SIDD's first three pairs, of 256×256, the default scores {own.psnr:.2f}, and bm3d "
        f"with scikit-image's estimate of σ {peer.psnr:.2f}. The default's speed over bm3d is "
        f"{own.speed_over(peer, 0)}."
    )


def _white(setting: Setting) -> Iterator[str]:
    methods: dict[str, Method] = {"known": denoise, "estimated": lambda y, _: denoise(y)}
    rows, clean = [], []
    for name, folder in ("Set12", "set12"), ("Kodak crops", "kodak-crops"):
        images = setting.images(folder, colour=folder != "set12")
        for sigma in setting.levels(10, 25, 50):
            known, estimated = contest(methods, noisy_cases(images, sigma)).values()
            rows.append(
                [
                    setting.label(name),
                    sigma,
                    known.psnr,
                    estimated.psnr,
                    known.speed_over(estimated, 2),
                ]
            )
        kept = [float(psnr(denoise(image), image, 255)) for image in images]
        clean.append(
            f"{median(kept):.1f} dB on {setting.label(name)}, and the worst {min(kept):.1f}"
        )
    yield table(["White noise on", "σ", "σ given", "σ estimated", "Time over σ given"], rows)
    yield f"With no noise added, the median result's distance from its input is {'; '.join(clean)}."


def _photons(setting: Setting) -> Iterator[str]:
    images, rows = [image for image in setting.images("set12") if image.shape[1] <= 256], []
    model = NoiseModel.poisson_gaussian(1)
    methods: dict[str, Method] = {
        "known": partial(denoise, sigma=model),
        "blind": denoise,
        "peer": peers.anscombe_bm3d,
    }
    for peak in setting.levels(1, 4, 30, 200):
        scores, flux = {name: list[float]() for name in methods}, 0.0
        for seed, image in enumerate(images or setting.images("set12")):
            counts = photon_counts(image, peak, seed)
            for name, method in methods.items():
                result = method(counts)
                scores[name].append(float(psnr(result * (255 / peak), image, 255)))
                flux = max(flux, abs(float(result.sum() / counts.sum()) - 1) * (name != "peer"))
        rows.append([peak, *map(mean, scores.values()), f"{flux:.1%}"])
    yield f"Poisson noise on {setting.label('the seven 256×256 images of Set12')}."
    yield table(
        [
            "Counts at white",
            "Known model",
            "Estimated",
            "Anscombe and bm3d",
            "Worst change of flux",
        ],
        rows,
    )


def _spectra(setting: Setting) -> Iterator[str]:
    images, rows = [centre_crop(image, 128) for image in setting.images("set12")[:8:4]], []
    for name in setting.levels(*NARROW_KERNELS):
        scores = []
        for seed, x in enumerate(images):
            y, psd = filtered_noise(x, 15, NARROW_KERNELS[name], seed)
            results = denoise(y, NoiseModel.from_spectrum(psd)), peers.spectral_bm3d(y, psd)
            scores.append([float(psnr(result, x, 255)) for result in results])
        rows.append([name, *torch.tensor(scores).mean(0).tolist()])
    yield f"Noise of level 15 and a known spectrum, on two crops of {setting.label('Set12')}."
    yield table(["Noise", "`from_spectrum`", "bm3d"], rows)


def _deblurring(setting: Setting) -> Iterator[str]:
    blur = Blur(gaussian_kernel(1.5, 13))
    scenes = [centre_crop(image, 128) for image in setting.images("kodak-crops", colour=True)[::2]]
    cases: dict[str, list[tuple[Tensor, Tensor]]] = {
        f"JPEG of quality {quality}, noise of σ 2": [
            (x, through_jpeg(add_noise(blur.A(x), 2, seed), quality))
            for seed, x in enumerate(scenes)
        ]
        for quality in setting.levels(95, 85)
    }
    if setting.data and setting.is_standard:
        pairs = [
            [centre_crop(one, 128).to(setting.device) for one in pair]
            for pair in load_pairs(setting.data / "camera-noise")[::2]
        ]
        cases["Camera noise"] = [(x, as_bytes(blur.A(x) + shot - x)) for x, shot in pairs]
    rows = []
    for name, problems in cases.items():
        sigmas = setting.levels(2, 3, 4.5, 7) if "JPEG" in name else (6, 9, 13, 19, 28)
        scores = torch.tensor(
            [
                [
                    float(psnr(z, x, 255))
                    for z in (y, *(restore(y, blur, s, preset="fast") for s in (None, *sigmas)))
                ]
                for x, y in problems
            ]
        )
        rows.append([name, *scores[:, :2].mean(0).tolist(), float(scores[:, 2:].amax(1).mean())])
    yield "Deblurring a Gaussian of width 1.5 with `fast`, on three crops of 128×128."
    yield table(["Noise", "Input", "`sigma=None`", "The best σ of a grid"], rows)


def synthetic(setting: Setting) -> Iterator[str]:
    yield from _white(setting)
    yield from _photons(setting)
    yield from _spectra(setting)
    yield from _deblurring(setting)
