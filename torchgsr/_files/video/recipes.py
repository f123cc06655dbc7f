"""Choosing how to write a clip, by trying it in memory with the first frame.

No table says which encoder takes which size and layout in which container, or what then survives.
"""

import io
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np

from ..extras import require
from .containers import WRITABLE, container_for
from .copying import TrackCopy
from .encoders import encoders_for
from .inventory import Inventory
from .planes import Picture, has_alpha
from .reading import Clip, opened
from .writing import Recipe, Writer


def complete(recipe: Recipe, clip: Clip, inventory: Inventory, first: Picture) -> Recipe:
    """It gets the first encoder that keeps the depth, range, colours and alpha, if any does."""
    copies, trials = _copies(recipe, clip), []
    for candidate in _candidates(recipe, first):
        if (found := _rehearsal(candidate, clip, inventory, first)) is not None:
            trials.append((len(inventory.pixel_facts - found.pixel_facts), candidate, found))
            if not trials[-1][0]:
                break
    if not trials:
        frame, suffix = first.frame, recipe.target.suffix.lower()
        raise ValueError(
            f"cannot write {recipe.target}: no encoder for {suffix} takes frames of "
            f"{frame.width}×{frame.height} in {frame.format.name}"
            + " with no loss" * recipe.lossless
            + "; try .mkv" * (suffix != ".mkv")
        )
    _, recipe, found = min(trials, key=lambda trial: trial[0])
    if container_for(recipe.target) in ("mp4", "mov") and (lost := inventory.facts - found.facts):
        other = _rehearsal(
            with_tags := replace(recipe, takes_any_tags=True), clip, inventory, first
        )
        recipe = with_tags if other and inventory.facts - other.facts < lost else recipe
    return replace(recipe, copies=copies)


def _candidates(recipe: Recipe, first: Picture) -> Iterator[Recipe]:
    """Each encoder with its nearest layout. Some builds list layouts that they then refuse."""
    av, own = require("av", "video"), first.frame.format
    names = encoders_for(container_for(recipe.target), first.frame.width, recipe.lossless)
    names = [name for name in names if name in av.codecs_available]
    for name in names:
        offered = av.Codec(name, "w").video_formats
        nearest, _ = av.codec.find_best_pix_fmt_of_list(offered, own, has_alpha(own))
        yield replace(recipe, encoder=name, layout=nearest.name)
    usual = "yuva420p" if has_alpha(own) else "yuv420p"
    yield from (replace(recipe, encoder=name, layout=usual) for name in names)


def _rehearsal(
    recipe: Recipe, clip: Clip, inventory: Inventory, first: Picture
) -> Inventory | None:
    """What a file of one frame turns out to have. `None` if the recipe fails."""
    with suppress(ValueError):
        writer = Writer(file := io.BytesIO(), clip, inventory, recipe)
        with writer.writing(first):
            writer.add(first, first.planes)
        found = Inventory.of(file)
        if not recipe.lossless or (
            inventory.pixel_facts <= found.pixel_facts and _has_same_samples(file, first)
        ):
            return found
    return None


def _has_same_samples(file: io.BytesIO, first: Picture) -> bool:
    """H.264's decoder adds chroma planes to a grey clip, which do not count."""
    with opened(file) as written:
        return all(map(np.array_equal, first.planes, Picture.of(next(written.frames())).planes))


def _copies(recipe: Recipe, clip: Clip) -> dict[int, str | None]:
    """Sound is worth another container. Whatever else does not fit is named as lost, later."""
    copies, container = {}, container_for(recipe.target)
    for stream in clip.container.streams:
        if ways := _ways_to_copy(stream, container):
            copies[stream.index] = ways[0]
        elif stream.type == "audio":
            fitting = [end for end in (".mkv", ".mov") if _ways_to_copy(stream, WRITABLE[end])]
            if fitting:
                what = f"{stream.codec_context.codec.canonical_name} audio"
                raise ValueError(
                    f"{recipe.target.suffix} cannot hold its {what}; write {fitting[0]}"
                )
    return copies


def _ways_to_copy(stream: Any, container: str) -> list[str | None]:
    """As it is, or for a disc's uncompressed sound as plain PCM, which has the same samples."""
    if stream.type == "attachment":
        return [None] * (container == "matroska")
    if stream.type not in ("audio", "subtitle") or stream.codec_context is None:
        return []
    ways: list[str | None] = [None]
    if stream.codec_context.name in ("pcm_bluray", "pcm_dvd"):
        ways = ["pcm_s16le" if stream.codec_context.format.bytes == 2 else "pcm_s24le"]
    return [way for way in ways if _fits(stream, way, container)]


def _fits(stream: Any, pcm: str | None, container: str) -> bool:
    av = require("av", "video")
    with suppress(ValueError, av.FFmpegError), av.open(io.BytesIO(), "w", container) as output:
        TrackCopy(output, stream, pcm, Fraction(0), 0)
        output.start_encoding()
        return True
    return False
