"""Measure torchgsr and its peers, and write the tables and the plot.

python -m benchmarks --data DATA --out docs    everything, on the standard sets
python -m benchmarks --images FOLDER           on your own clean images
python -m benchmarks --quick                   a smoke run on the bundled photograph
"""

import argparse
import warnings
from pathlib import Path

import torch

import torchgsr

from .harness.report import save_section
from .harness.setting import Setting
from .suites import (
    backends,
    batches,
    blind,
    checks,
    costs,
    denoising,
    gpu_kernels,
    gradients,
    harm,
    inpainting,
    large_images,
    loss,
    measurements,
    microscopy,
    mistakes,
    movies,
    mri,
    noise,
    out_of_core,
    patterns,
    reports,
    restoration,
    samplers,
    speed,
    stacks,
    tiled_deblurring,
    tomography,
)

SUITES = {
    "speed": ("Speed", speed.run),
    "real": ("Real noise", noise.real),
    "harm": ("Clean pictures, text and stars", harm.run),
    "checks": ("Unfamiliar pictures and warnings", checks.run),
    "reports": ("Reports and the explorer", reports.run),
    "grey": ("Grey denoising", denoising.grey),
    "paper": ("The paper's denoising tables", denoising.against_the_paper),
    "colour": ("Colour denoising", denoising.colour),
    "noise": ("Unknown noise", noise.synthetic),
    "video": ("Video", stacks.video),
    "movies": ("Clips from a fixed camera", movies.run),
    "volumes": ("Volumes and spectral cubes", stacks.volumes),
    "inpainting": ("Inpainting", inpainting.run),
    "deblurring": ("Deblurring", restoration.deblurring),
    "blind": ("Unknown blur", blind.run),
    "patterns": ("Stripes and periodic patterns", patterns.run),
    "mistakes": ("Borders, clipping and mistakes", mistakes.run),
    "sensing": ("Super-resolution and compressive sensing", restoration.undersampling),
    "microscopy": ("3-D deconvolution", microscopy.run),
    "tiled-deblurring": ("Deblurring in tiles", tiled_deblurring.run),
    "ct": ("Low-dose CT", tomography.run),
    "mri": ("Complex images and MRI", mri.run),
    "samplers": ("deepinv's samplers", samplers.run),
    "jpeg": ("JPEG deblocking", measurements.jpeg),
    "measurements": ("Photons, mosaics and other measurements", measurements.run),
    "backends": ("Back ends and start-up", backends.run),
    "batches": ("Batches and matmul", batches.run),
    "gpu": ("GPU kernels", gpu_kernels.run),
    "costs": ("Repairs, float64 and the peak", costs.run),
    "gradients": ("Gradients", gradients.run),
    "loss": ("The prior as a loss", loss.run),
    "large": ("Large images", large_images.run),
    "tiles": ("Tiles, clusters and video files", out_of_core.run),
}


def main() -> None:
    parser = argparse.ArgumentParser(
        "python -m benchmarks", description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    source = parser.add_mutually_exclusive_group()
    source.add_argument("--data", type=Path, help="the folder that holds the standard sets")
    source.add_argument("--images", type=Path, help="a folder that stands in for every set")
    parser.add_argument("--quick", action="store_true", help="one small crop and one level")
    parser.add_argument("--only", nargs="+", choices=SUITES, default=list(SUITES))
    parser.add_argument("--device", type=torch.device, default="cpu", help="for torchgsr")
    parser.add_argument("--out", type=Path, default="results", help="default: results")
    options = parser.parse_args()
    folder = options.data or options.images
    if not (folder.is_dir() if folder else options.quick):
        parser.error("pass --data or --images with a folder that exists, or --quick")

    warnings.filterwarnings("ignore", module="deepinv")
    setting = Setting(options.data, options.images, options.quick, options.device, options.out)
    options.out.mkdir(parents=True, exist_ok=True)
    torchgsr.denoise(torch.rand(64, 64, device=options.device), 0.1)  # Compiles the kernels.
    for name in options.only:
        title, suite = SUITES[name]
        text = "\n\n".join(suite(setting))
        print(f"## {title}\n\n{text}\n", flush=True)
        save_section(setting, title, text, order=[title for title, _ in SUITES.values()])


if __name__ == "__main__":
    main()
