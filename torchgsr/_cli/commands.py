"""The commands and their options. Each imports its machinery only when it runs."""

import math
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from .. import __version__
from .._inputs.printable import printable

Command = Callable[..., Any]

_EXISTING = click.Path(exists=True, path_type=Path)
_PRESETS = click.Choice(["fast", "balanced", "best", "paper", "paper-nnm"])


def _level(_: click.Context, __: click.Parameter, value: float | None) -> float | None:
    if value is not None and not (math.isfinite(value) and value >= 0):
        raise click.BadParameter(f"expected a number of 0 or more, got {value:g}")
    return value


def _suffix(_: click.Context, __: click.Parameter, value: str | None) -> str | None:
    if value is None:
        return None
    from .._files.formats import WRITABLE

    if (suffix := f".{value.lstrip('.')}").lower() not in WRITABLE:
        raise click.BadParameter(f"it must be one of {', '.join(known[1:] for known in WRITABLE)}")
    return suffix


def _greet(source: Path) -> None:
    """Loading torch takes seconds, in which a silent terminal looks stuck."""
    if sys.stderr.isatty():
        click.echo(f"torchgsr: reading {printable(str(source))}", err=True)


def _sigma(default: str) -> Callable[[Command], Command]:
    """`--sigma` and `--noise`, which `_noise_from` reads."""
    text = "The noise's standard deviation in the file's own units, such as 25 for 8 bits. "
    level = click.option("--sigma", type=float, metavar="S", callback=_level, help=text + default)
    model = click.option(
        "--noise",
        type=click.Path(exists=True, dir_okay=False, path_type=Path),
        help="A noise model, from torchgsr estimate --save-noise.",
    )
    return lambda command: level(model(command))


def _noise_from(options: dict[str, Any]) -> Any:
    """It takes both out of the options."""
    sigma, path = options.pop("sigma"), options.pop("noise")
    if path is None:
        return sigma
    if sigma is not None:
        raise click.UsageError("pass only one of --sigma and --noise")
    from .noise_files import read_noise

    return read_noise(path)


def _strength(flag: str, default: float | None, text: str) -> Callable[[Command], Command]:
    kind = click.FloatRange(0, 100)
    return click.option(flag, type=kind, default=default, callback=_level, metavar="K", help=text)


_source = click.argument("source", metavar="IN", type=_EXISTING)
_preset = click.option(
    "--preset", type=_PRESETS, default="balanced", show_default=True, help="Speed against quality."
)
_DEVICES = "cpu, cuda, cuda:1... By default the CPU, or under torchrun a GPU."
_device = click.option("--device", metavar="NAME", help=_DEVICES)
_scheduler = click.option(
    "--scheduler", metavar="ADDRESS", help="For OME-Zarr: a Dask cluster to do the work."
)


def _restoring(command: Command) -> Command:
    """What every command that writes images takes."""
    formats = "For a folder: png, tif... By default each input's."
    options = [
        _source,
        click.option("-o", "--output", metavar="OUT", required=True, help="A file, or a folder."),
        click.option("--format", "suffix", metavar="EXT", callback=_suffix, help=formats),
        click.option("--overwrite", is_flag=True, help="Replace outputs that exist."),
        _preset,
        _device,
        _strength("--strength", 1.0, "Above 1 is smoother, and below 1 keeps more detail."),
        _strength("--chroma-strength", None, "The same for colour alone. By default --strength."),
        click.option("--explain", is_flag=True, help="Print what was found, decided and checked."),
    ]
    for option in reversed(options):
        command = option(command)
    return command


_grain = click.option(
    "--grain",
    type=click.FloatRange(0, 1),
    callback=_level,
    metavar="G",
    help="The share of the removed luma to give back as grain. About 0.25 suits photographs.",
)
_lossless = click.option(
    "--lossless", is_flag=True, help="For a video file: encode it with no loss."
)


def _check_lossless(lossless: bool, is_clip: bool) -> None:
    if lossless and not is_clip:
        raise click.UsageError("--lossless is for video files; write images as PNG or TIFF")


def _one_of(**options: Any) -> None:
    if sum(value is not None for value in options.values()) != 1:
        flags = " and ".join(f"--{name}" for name in options)
        raise click.UsageError(f"pass exactly one of {flags}")


def _check_scheduler(scheduler: str | None, is_store: bool) -> None:
    if scheduler and not is_store:
        raise click.UsageError("--scheduler is for OME-Zarr stores; share files out with torchrun")


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__)
def commands() -> None:
    """Restore images, with nothing to train or download. IN is an image or a folder of them."""


@commands.command()
@_restoring
@_sigma("By default it is estimated.")
@click.option(
    "--hot-pixels", is_flag=True, help="Also remove hot pixels, salt and pepper, and faint stars."
)
@click.option(
    "--stack",
    type=click.Choice(["time", "depth"]),
    help="Filter a file's pages, or a folder's frames, together: as a clip or as a volume.",
)
@_lossless
@_scheduler
@_grain
def denoise(stack: str | None, lossless: bool, scheduler: str | None, **options: Any) -> int:
    """Remove noise. IN may also be a video file or an OME-Zarr store."""
    _greet(source := options["source"])
    from .._files import ome_zarr
    from .._files.video import containers
    from . import batch, tasks
    from .blocky_clips import BlockyClip
    from .stack_tasks import StackDenoising
    from .stacks import Stacking

    is_store, is_clip = ome_zarr.is_store(source), containers.is_clip(source, options["output"])
    _check_lossless(lossless, is_clip)
    _check_scheduler(scheduler, is_store)
    sigma, hot_pixels = _noise_from(options), options.pop("hot_pixels")
    flags, stacking = batch.Flags(**options), Stacking(stack, StackDenoising(sigma, hot_pixels))
    if is_store:
        return batch.restore_store_command(flags, stacking, scheduler)
    if is_clip:
        return batch.restore_clip_command(flags, stacking, lossless, BlockyClip(False).plan)
    restore_page = tasks.denoising(sigma, hot_pixels)
    return batch.restore_files(restore_page, flags, stacking=stacking)


@commands.command()
@_restoring
@click.option("--mask", type=_EXISTING, help="An image in which white is kept and black is filled.")
@click.option(
    "--holes", type=_EXISTING, help="An image in which white is filled and black is kept."
)
@_sigma("By default the kept pixels stay as they are.")
@_grain
def inpaint(mask: Path | None, holes: Path | None, **options: Any) -> int:
    """Fill in text, scratches and missing pixels.

    --mask or --holes may be a folder with a picture for each input, under the same name.
    """
    _one_of(mask=mask, holes=holes)
    _greet(options["source"])
    from . import batch, tasks

    marks, sigma = mask or holes or Path(), _noise_from(options)
    restore_page = tasks.inpainting(marks, white_is_kept=holes is None, sigma=sigma or 0)
    return batch.restore_files(restore_page, batch.Flags(**options))


@commands.command()
@_restoring
@click.option(
    "--kernel",
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
    help="The blur as an image, a stack, .npy or rows of numbers. A measured bead will do.",
)
@click.option(
    "--gaussian",
    type=click.FloatRange(0.1, 50),
    metavar="W",
    help="A Gaussian blur's standard deviation in pixels.",
)
@click.option(
    "--save-kernel",
    type=click.Path(path_type=Path),
    metavar="FILE",
    help="Write the kernel that was found, as .png, .tif or .npy. For a folder, name a folder.",
)
@_sigma("By default it is estimated.")
@click.option(
    "--stack",
    type=click.Choice(["depth"]),
    help="Deconvolve a file's pages, or a folder's slices, as a volume with a 3-D PSF.",
)
@_scheduler
def deblur(
    kernel: Path | None,
    gaussian: float | None,
    save_kernel: Path | None,
    stack: str | None,
    scheduler: str | None,
    **options: Any,
) -> int:
    """Undo camera shake or defocus, which it finds by itself, or a blur that you know.

    With --kernel or --gaussian, IN may also be an OME-Zarr store.
    """
    if kernel is not None and gaussian is not None:
        raise click.UsageError("pass only one of --kernel and --gaussian")
    is_blind = kernel is None and gaussian is None
    if save_kernel and not is_blind:
        raise click.UsageError("--save-kernel cannot be used with --kernel or --gaussian")
    _greet(source := options["source"])
    from .._files import ome_zarr
    from . import batch, kernels, tasks
    from .jobs import find_images
    from .overwriting import Overwriting
    from .stack_tasks import StackDeblurring
    from .stacks import Stacking

    is_store, is_stacked = ome_zarr.is_store(source), stack is not None
    _check_scheduler(scheduler, is_store)
    sigma = _noise_from(options)
    flags = batch.Flags(**options)
    if is_blind:
        if is_store or is_stacked:
            raise click.UsageError(
                "a volume's PSF cannot be estimated; pass --kernel or --gaussian"
            )
        saved = None
        if save_kernel is not None:
            overwriting = Overwriting(flags.overwrite, find_images(source))
            saved = kernels.KernelFiles(save_kernel, source, Path(flags.output), overwriting)
        return batch.restore_files(tasks.blind_deblurring(sigma, saved), flags)
    if kernel is None:
        blur = kernels.gaussian_kernel(gaussian or 0, is_stacked)
    else:
        blur = kernels.read_kernel(kernel, is_stacked)
    if is_stacked or not is_store:  # A store names its own depth axis.
        blur.check_fits(is_stacked)
    stacking = Stacking("planes" if blur.is_flat else "depth", StackDeblurring(blur, sigma))
    if is_store:
        return batch.restore_store_command(flags, stacking, scheduler)
    restore_page = tasks.deblurring(blur, sigma)
    return batch.restore_files(restore_page, flags, stacking if is_stacked else None)


@commands.command()
@_restoring
@_lossless
def deblock(lossless: bool, **options: Any) -> int:
    """Remove the blocks and ringing of a JPEG or a video file.

    Write PNG or TIFF for an image, so that none come back.
    """
    _greet(source := options["source"])
    from .._files.video import containers
    from . import batch, tasks
    from .blocky_clips import BlockyClip
    from .stack_tasks import StackDenoising
    from .stacks import Stacking

    flags, is_clip = batch.Flags(**options), containers.is_clip(source, options["output"])
    _check_lossless(lossless, is_clip)
    if not is_clip:
        return batch.restore_files(tasks.deblocking, flags)
    stacking = Stacking(None, StackDenoising(None, False))
    return batch.restore_clip_command(flags, stacking, lossless, BlockyClip(True).plan)


@commands.command()
@_restoring
@click.option(
    "--kind",
    type=click.Choice(["stripes", "periodic"]),
    help="Look for this alone, and accept a fainter one. By default it looks for every kind.",
)
@click.option(
    "--stack",
    type=click.Choice(["time", "depth"]),
    help="Use a folder's frames together, as a file's pages always are.",
)
@_lossless
@_scheduler
def remove_pattern(
    kind: str | None, stack: str | None, lossless: bool, scheduler: str | None, **options: Any
) -> int:
    """Remove stripes, dead lines, interference or a halftone screen, and leave the noise.

    IN may also be a video file or an OME-Zarr store.
    """
    _greet(source := options["source"])
    from .._files import ome_zarr
    from .._files.video import containers
    from . import batch, tasks
    from .stack_tasks import StackPatternRemoval
    from .stacks import Stacking

    is_store, is_clip = ome_zarr.is_store(source), containers.is_clip(source, options["output"])
    _check_lossless(lossless, is_clip)
    _check_scheduler(scheduler, is_store)
    flags = batch.Flags(**options)
    stacking = Stacking(stack or "depth", StackPatternRemoval(kind), is_automatic=stack is None)
    if is_store:
        return batch.restore_store_command(flags, stacking, scheduler)
    if is_clip:
        return batch.restore_clip_command(flags, stacking, lossless)
    return batch.restore_files(tasks.pattern_removal(kind), flags, stacking=stacking)


@commands.command()
@_source
@_device
@click.option(
    "--save-noise",
    type=click.Path(dir_okay=False, path_type=Path),
    metavar="FILE.pt",
    help="Write the noise model, for --noise or torch.load.",
)
@click.option("--overwrite", is_flag=True, help="Replace that file if it exists.")
def estimate(source: Path, device: str | None, save_noise: Path | None, overwrite: bool) -> int:
    """Print the noise level, in the file's own units, and describe the noise on stderr."""
    _greet(source)
    from . import batch

    return batch.estimate_files(source, device, save_noise, overwrite)


@commands.command()
@click.option("-o", "--output", default="torchgsr-demo.png", show_default=True, help="The picture.")
@click.option(
    "--overwrite", is_flag=True, help="Replace a file that is not an earlier demo picture."
)
@_preset
@_device
def demo(output: str, overwrite: bool, preset: str, device: str | None) -> None:
    """Denoise, inpaint, deblur and destripe a bundled photograph."""
    _greet(Path("the bundled photograph"))
    from .demo import run_demo

    run_demo(Path(output), overwrite, preset, device)


@commands.command()
def check() -> int:
    """Test and time every back end on every device, for a bug report."""
    _greet(Path("the bundled photograph"))
    from .check import run_check

    return run_check()
