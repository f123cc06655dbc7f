"""Choosing how to write a clip, by trying it in memory with the first frame.

No table says which encoder takes which size and layout in which container, or what then survives.
"""

import io
import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from fractions import Fraction
from itertools import islice
from pathlib import Path

import numpy as np

from ..extras import require
from .containers import WRITABLE, muxer_for
from .copying import TrackCopy
from .encoders import encoders_for
from .inventory import Inventory
from .planes import PlanarFrame, has_alpha
from .reading import Reader, opened
from .writing import Recipe, Writer


def worked_out(recipe: Recipe, reader: Reader, inventory: Inventory, first: PlanarFrame) -> Recipe:
    """It gets the first encoder that keeps the depth, range, colours and alpha, if any does."""
    copies, trials = _copies(recipe), []
    for candidate in _candidates(recipe, first):
        if (found := _rehearsal(candidate, reader, inventory, first)) is not None:
            losses = len(inventory.pixel_properties - found.pixel_properties)
            trials.append((losses, candidate, found))
            if not losses:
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
    lost = inventory.properties - found.properties
    if lost and muxer_for(recipe.target) in ("mp4", "mov"):
        with_tags = replace(recipe, takes_any_tags=True)
        other = _rehearsal(with_tags, reader, inventory, first)
        if other and len(inventory.properties - other.properties) < len(lost):
            recipe = with_tags
    return replace(recipe, copies=copies)


def _candidates(recipe: Recipe, first: PlanarFrame) -> Iterator[Recipe]:
    """Each encoder with its nearest layout. Some builds list layouts that they then refuse."""
    av, own = require("av", "video"), first.frame.format
    names = encoders_for(muxer_for(recipe.target), first.frame.width, recipe.lossless)
    names = [name for name in names if name in av.codecs_available]
    for name in names:
        offered = av.Codec(name, "w").video_formats
        nearest, _ = av.codec.find_best_pix_fmt_of_list(offered, own, has_alpha(own))
        yield replace(recipe, encoder=name, pixel_format=nearest.name)
    usual = "yuva420p" if has_alpha(own) else "yuv420p"
    yield from (replace(recipe, encoder=name, pixel_format=usual) for name in names)


def _rehearsal(
    recipe: Recipe, reader: Reader, inventory: Inventory, first: PlanarFrame
) -> Inventory | None:
    """What a file of one frame turns out to have. `None` if the recipe fails."""
    with suppress(ValueError):
        writer = Writer(file := io.BytesIO(), reader, inventory, recipe)
        with writer.writing(first):
            writer.add(first, first.planes)
        found = Inventory.of(file)
        is_whole = inventory.pixel_properties.issubset(found.pixel_properties)
        if not recipe.lossless or (is_whole and _has_same_samples(file, first)):
            return found
    return None


def _has_same_samples(file: io.BytesIO, first: PlanarFrame) -> bool:
    """H.264's decoder adds chroma planes to a grey clip, which do not count."""
    with opened(file) as written:
        return all(map(np.array_equal, first.planes, PlanarFrame.of(next(written.frames())).planes))


def _copies(recipe: Recipe) -> list[int]:
    """Sound is worth another container. Whatever else does not fit is named as lost, later."""
    with opened(recipe.source) as reader:
        streams = [(one.index, one.type, one.codec_context) for one in reader.container.streams]
        sounds = {
            n: own.codec.canonical_name for n, kind, own in streams if kind == "audio" and own
        }
    copies = [n for n, *_ in streams if _fits(recipe.source, n, muxer_for(recipe.target))]
    for index in sounds.keys() - copies:
        for suffix in ".mkv", ".mov":
            if _fits(recipe.source, index, WRITABLE[suffix]):
                problem = f"{recipe.target.suffix} cannot hold its {sounds[index]} audio"
                raise ValueError(f"{problem}; write {suffix}")
    return copies


def _fits(source: Path, index: int, muxer: str) -> bool:
    """Some containers refuse a track only once it has a packet."""
    av = require("av", "video")
    with opened(source) as reader:
        stream = reader.container.streams[index]
        if stream.type == "attachment":
            return muxer == "matroska"
        if stream.type not in ("audio", "subtitle") or stream.codec_context is None:
            return False
        packets = islice(reader.container.demux(stream), 1 if stream.type == "audio" else 0)
        try:
            with av.open(io.BytesIO(), "w", muxer) as output:
                track = TrackCopy(output, stream, Fraction(0), math.inf)
                output.start_encoding()
                for packet in packets:
                    output.mux(track.packets_for(packet))
        except (ValueError, av.FFmpegError):
            return False
    return True
