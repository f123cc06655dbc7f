"""Reading any supported file, by its content and not by its name."""

import logging
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from .._inputs.limits import check_size
from .formats import OTHERS, READABLE, format_of_content, suffix_of
from .page import LazyPages, Page
from .strangers import HEAD

# tifffile logs the damage that we raise an error for, which would otherwise reach the terminal.
logging.getLogger("tifffile").addHandler(logging.NullHandler())


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:  # Decoders report damage through many types.
        reason = f"it is truncated or damaged ({error})"
        if isinstance(error, NotImplementedError) or "unsupported" in str(error).lower():
            reason = (
                f"this variant of its format is not supported ({error}); convert it to PNG or TIFF"
            )
        elif isinstance(error, ValueError):
            reason = str(error)
        raise ValueError(f"cannot read {path}: {reason}") from error


@contextmanager
def open_pages(path: Path) -> Iterator[Sequence[Page]]:
    """Where the format allows it, a page is decoded only when it is asked for."""
    with path.open("rb") as file:
        with _naming(path):
            kind = format_of_content(file.read(HEAD))
            file.seek(0)
            pages = kind.read(file)
        if READABLE.get(suffix_of(path).lower(), kind).name != kind.name:
            name = "file of another format" if kind is OTHERS else f"{kind.name} file"
            warnings.warn(f"{path} is really a {name}, and was read as one", stacklevel=5)

        def page_at(number: int) -> Page:
            with _naming(path):
                return pages[number]

        yield LazyPages(len(pages), page_at)


def read_pages(path: Path) -> list[Page]:
    """All of them at once, which the limit on values applies to."""
    with open_pages(path) as pages:
        values = pages[0].pixels.size
        with _naming(path):
            check_size(1, 1, 1, values * len(pages))
        return list(pages)
