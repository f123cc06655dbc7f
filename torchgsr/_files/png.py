"""PNG. Its chunks are ours to carry, and Pillow or libpng sees only those that make the pixels."""

import io
import logging
import struct
import zlib
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any, BinaryIO

import imagecodecs
from PIL.PngImagePlugin import putchunk

from . import history, pillow
from .flaws import dropping_if_damaged
from .page import Page

_SIGNATURE_LENGTH, _HEADER_LENGTH = 8, 33  # The second ends after the IHDR chunk.
_INCH = 0.0254
_END = b"\0\0\0\0IEND\xaeB`\x82"
_LENGTHS = {b"pHYs": 9, b"gAMA": 4, b"cHRM": 32, b"sRGB": 1, b"cICP": 4, b"cLLI": 8, b"mDCV": 24}
_PALETTE = 3  # The colour type. In any other, a palette is only a suggestion.
_KEY_LENGTHS = {0: [2], 2: [6], _PALETTE: range(1, 257)}  # Of tRNS, for each colour type.
# They describe how the old file stored its pixels, or when.
_OUTDATED = b"PLTE", b"bKGD", b"sBIT", b"hIST", b"sPLT", b"tIME", b"iDOT", b"fcTL", b"fdAT"
_OF_THE_COLOURS = b"gAMA", b"cHRM", b"sRGB", b"cICP", b"mDCV", b"cLLI", b"sCAL", b"pCAL", b"sTER"
_XMP = b"XML:com.adobe.xmp"
_HISTORY = b"Software", b"ProcessingSoftware"  # The second, if another program has the first.
_LONGEST_TEXT = 64 << 20

# libpng remarks on how it is called, which is nothing to do with the user's file.
logging.getLogger("imagecodecs").addHandler(logging.NullHandler())


def _chunks(data: bytes) -> Iterator[tuple[bytes, bytes, bytes]]:
    """Each one's name, its content, and all of it."""
    start, name = _SIGNATURE_LENGTH, b""
    while name != b"IEND" and start + 12 <= len(data):
        length, name = struct.unpack_from(">I4s", data, start)
        yield name, data[start + 8 : start + 8 + length], data[start : start + 12 + length]
        start += 12 + length


def _check(name: bytes, content: bytes, whole: bytes, colour: int) -> None:
    """Raises if an optional chunk is damaged, so that it never gets a new, sound checksum."""
    lengths = (
        _KEY_LENGTHS.get(colour, []) if name == b"tRNS" else [_LENGTHS.get(name, len(content))]
    )
    is_sound = name.isalpha() and name[:1].islower() and len(content) in lengths
    if not is_sound or zlib.crc32(whole[4:-4]) != int.from_bytes(whole[-4:]):
        raise ValueError("the chunk is damaged")
    if name in (b"zTXt", b"iTXt"):
        with suppress(OverflowError):  # A long text is carried without being unpacked.
            _text(name, content)


def _inflate(data: bytes) -> bytes:
    stream = zlib.decompressobj()
    text = stream.decompress(data, _LONGEST_TEXT)
    if not stream.eof:
        raise OverflowError if len(text) == _LONGEST_TEXT else EOFError
    return text


def _text(name: bytes, content: bytes) -> bytes:
    rest = content.partition(b"\0")[2]
    if name == b"iTXt":
        text = rest[2:].split(b"\0", 2)[-1]
        return _inflate(text) if rest[0] else text
    return _inflate(rest[1:]) if name == b"zTXt" else rest


def _understand(name: bytes, content: bytes, info: dict[str, Any]) -> bool:
    """Put into `info` what other formats can keep too."""
    key = content[:80].partition(b"\0")[0] if name in (b"tEXt", b"zTXt", b"iTXt") else b""
    if name == b"iCCP":
        info["icc_profile"] = _text(b"zTXt", content)
    elif name == b"eXIf":
        info["exif"] = content
    elif name == b"pHYs" and content[8:] == b"\1":
        info["dpi"] = tuple(value * _INCH for value in struct.unpack_from(">II", content))
    elif key in _HISTORY and history.is_history(text := _text(name, content)):
        info["history"] = history.lines_in(text)
    elif key == _XMP:
        info["xmp"] = _text(name, content)
    elif key in (b"Raw profile type exif", b"Raw profile type APP1", b"Raw profile type xmp"):
        data = bytes.fromhex(_text(name, content).split(maxsplit=2)[2].decode())
        info.setdefault("xmp" if key.endswith(b"xmp") else "exif", data)
    else:
        return False
    return True


def read(file: BinaryIO) -> list[Page]:
    data = file.read()
    essential, carried, lost, info = [data[:_SIGNATURE_LENGTH]], [], list[str](), dict[str, Any]()
    colour = int.from_bytes(data[25:26])
    for name, content, whole in _chunks(data):
        if name in (b"IHDR", b"IDAT", b"IEND") or (name == b"PLTE" and colour == _PALETTE):
            essential.append(_END if name == b"IEND" else whole)
            continue
        if name in _OUTDATED:
            continue
        label = f"chunk {name.decode() if name.isalpha() else 'with no name'}"
        with dropping_if_damaged(label, lost):
            _check(name, content, whole, colour)
            # A small fourth letter says that a chunk stays true when the pixels change.
            stays_true = name[3:].islower() or name in _OF_THE_COLOURS
            if name == b"tRNS":
                essential.append(whole)
            elif _understand(name, content, info):
                continue
            elif stays_true and b"type 8bim" not in content[:30]:
                carried.append((name, content))
            else:
                lost.append("the later frames" if name == b"acTL" else f"the {label}")
    data = b"".join(essential)
    image = pillow.load(io.BytesIO(data), "PNG")
    depth = data[24]
    # Pillow has no 16-bit colour, and misses transparency in grey of under 8 bits.
    by_libpng = depth == 16 or (depth < 8 and colour == 0 and image.has_transparency_data)
    samples = imagecodecs.png_decode(data) if by_libpng else pillow.plain_samples(image)
    page = pillow.as_page(samples, info, lost)
    page.metadata.update({"png": carried} if carried else {})
    page.metadata.update({"history": info["history"]} if "history" in info else {})
    return [page]


def write(file: BinaryIO, pages: Sequence[Page]) -> None:
    metadata, samples = pages[0].metadata, pages[0].samples()
    samples = samples.flatten().reshape(samples.shape)  # Plain strides, even along a side of 1.
    # The encoder's own guess at the size is too small for tiny images.
    room = samples.nbytes * 9 // 8 + 2 * len(samples) + 4096
    data = imagecodecs.png_encode(samples, level=3, out=room)
    file.write(data[:_HEADER_LENGTH])
    if "icc_profile" in metadata:
        putchunk(file, b"iCCP", b"ICC profile\0\0" + zlib.compress(metadata["icc_profile"]))
    if "dpi" in metadata:
        per_metre = (min(round(dpi / _INCH), 2**31 - 1) for dpi in metadata["dpi"])
        putchunk(file, b"pHYs", struct.pack(">IIB", *per_metre, 1))
    if "exif" in metadata:
        putchunk(file, b"eXIf", metadata["exif"].removeprefix(b"Exif\0\0"))
    if "xmp" in metadata:
        putchunk(file, b"iTXt", _XMP + bytes(5) + metadata["xmp"])
    if "history" in metadata:
        is_taken = any(one.startswith(b"Software\0") for _, one in metadata.get("png", []))
        putchunk(file, b"tEXt", _HISTORY[is_taken] + b"\0" + history.as_text(metadata["history"]))
    for name, content in metadata.get("png", []):
        putchunk(file, name, content)
    file.write(data[_HEADER_LENGTH:])


def notable_chunks(chunks: list[tuple[bytes, bytes]]) -> list[str]:
    """Those that another format would miss. Every format is taken to be sRGB."""
    names = {name for name, _ in chunks}
    gamma = next((int.from_bytes(content) for name, content in chunks if name == b"gAMA"), 45455)
    usual = {b"sRGB", b"gAMA", b"cHRM"} if b"sRGB" in names or abs(gamma - 45455) < 100 else set()
    return [f"the chunk {name.decode('latin-1')}" for name in sorted(names - usual)]
