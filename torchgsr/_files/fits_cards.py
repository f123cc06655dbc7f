"""Mending the cards of FITS headers before astropy sees them. No card changes its place."""

import math
import re
from contextlib import suppress
from typing import Any

from .extras import require
from .flaws import damaged

BLOCK = 2880
_WIDTH = 80
_PRINTABLE = b" " * 32 + bytes(range(32, 127)) + b" " + b"?" * 128
_END = re.compile(r"END(?![\w-])[^=]*")
_KEYWORD = re.compile(r"[A-Z0-9_-]* *")
_STRAY_ENDING = re.compile(r"(.{8}= *(?:'[^']*'|[^ /']+))  +[^ /]")  # A comment with no slash.
_WHOLE = re.compile(r"BLANK|EXTVER|EXTLEVEL|BITPIX|NAXIS\d*|[PG]COUNT")
# Without these the pixels would be other numbers, so they are never made comments.
_ESSENTIAL = re.compile(
    r"SIMPLE|XTENSION|Z?BITPIX|Z?NAXIS\d*|[PG]COUNT|[BZ](SCALE|ZERO)"
    r"|Z(IMAGE|CMPTYPE|QUANTIZ|DITHER0|BLANK|(TILE|NAME|VAL)\d+)"
)


def mended(data: bytes) -> tuple[bytes, dict[int, list[str]]]:
    """The file with sound headers, and what each has lost, by the offset at which it starts."""
    parts, lost, start = list[Any](), dict[int, list[str]](), 0
    view = memoryview(data)
    while data.startswith((b"SIMPLE", b"XTENSION"), start) and (cards := _cards(data, start)):
        found = (re.match(rb"Z?BITPIX *= *-?(\d\d?)", card) for card in cards)
        depths = [one[1] for one in found if one] or [b"64"]
        bits, own = int(depths[-1]), lost.setdefault(start, [])  # In tiles, ZBITPIX is the last.
        header = "".join(_mended_card(card, bits, own) for card in cards) + "END"
        body = start + _padded(len(header))
        try:
            end = body + _padded(_data_size(header))
        except (KeyError, ValueError):  # astropy will say what is wrong with it.
            break
        parts += [header.ljust(body - start).encode()[: len(data) - start], view[body:end]]
        start = end
    return b"".join([*parts, view[start:]]), lost


def _padded(size: int) -> int:
    return -(-size // BLOCK) * BLOCK


def _cards(data: bytes, start: int) -> list[bytes]:
    """Each with its continuations. There are none if the header has no end."""
    cards: list[bytes] = []
    for offset in range(start, len(data), _WIDTH):
        card = data[offset : offset + _WIDTH]
        if _END.fullmatch(card.translate(_PRINTABLE).decode()):
            return cards
        if card.startswith(b"CONTINUE") and re.search(rb"&\s*'", cards[-1][-_WIDTH:]):
            cards[-1] += card
        else:
            cards.append(card)
    return []


def _data_size(header: str) -> int:
    cards = [header[start : start + _WIDTH] for start in range(0, len(header), _WIDTH)]
    found = (re.match(r"(\w+) *= *([+-]?\d+)", card) for card in reversed(cards))
    given = {one[1]: int(one[2]) for one in found if one}
    sides = [given[f"NAXIS{axis + 1}"] for axis in range(given["NAXIS"])]
    count = given.get("GCOUNT", 1) * (given.get("PCOUNT", 0) + math.prod(sides)) if sides else 0
    return max(abs(given["BITPIX"]) // 8 * count, 0)


def _mended_card(stored: bytes, bits: int, lost: list[str]) -> str:
    """What is beyond repair becomes a comment, where a person can still read it."""
    text = stored.translate(_PRINTABLE).decode()
    name = text.partition("=")[0][: 40 if text.startswith("HIERARCH") else 8].strip()
    is_essential = _ESSENTIAL.fullmatch(name.upper())
    if is_essential and (found := _STRAY_ENDING.match(text)):
        text = found[1].ljust(len(text))
    try:
        text = _standard(text, bits)
    except Exception:  # astropy reports damage through many types.
        if is_essential:
            return text
        lost.append(damaged(f"FITS card {name}".strip()))
        lines = (text[start : start + _WIDTH] for start in range(0, len(text), _WIDTH))
        return "".join(f"COMMENT {line}"[:_WIDTH] for line in lines)
    if not stored.isascii():
        lost.append(f"the characters outside ASCII in the FITS card {name}".strip())
    return text


def _standard(text: str, bits: int) -> str:
    """Raises unless astropy can read and write the card, in the room that it has."""
    new_card = require("astropy.io.fits", "fits").Card
    card = new_card.fromstring(text)
    card.verify("silentfix+exception")
    if (value := _retyped_value(card.keyword, card.value)) is not None:
        card = new_card(card.keyword, value, card.comment)
    if card.keyword == "BLANK" and abs(card.value) >= 2**bits:
        raise ValueError("no pixel can have this value")
    image = str(card.image)
    new_card.fromstring(image).verify("exception")
    if len(image) > len(text) or image.startswith("CONTINUE") or not _KEYWORD.fullmatch(image[:8]):
        raise ValueError("the card is not standard")
    return image.ljust(len(text))


def _retyped_value(keyword: str, value: Any) -> Any:
    """A new value, if astropy acts on this keyword and would stumble on the old one."""
    if _WHOLE.fullmatch(keyword) and type(value) is not int:
        if not float(value).is_integer():
            raise ValueError("it is not a whole number")
        return int(float(value))
    if keyword in ("BSCALE", "BZERO") and isinstance(value, str):
        with suppress(ValueError):
            return int(value)
        return float(value)
    if keyword == "EXTNAME" and not isinstance(value, str):
        return str(value) if isinstance(value, int | float) else ""
    return None
