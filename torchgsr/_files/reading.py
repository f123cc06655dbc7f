"""Reading any supported file, by its content and not by its name."""

import logging
import warnings
from pathlib import Path

from .formats import BY_SUFFIX, format_of_content
from .page import Page

# tifffile logs the damage that we raise an error for, which would otherwise reach the terminal.
logging.getLogger("tifffile").addHandler(logging.NullHandler())


def read_pages(path: Path) -> list[Page]:
    with path.open("rb") as file:
        try:
            kind = format_of_content(file.read(16))
            file.seek(0)
            pages = kind.read(file)
        except ValueError as error:
            raise ValueError(f"cannot read {path}: {error}") from error
        except MemoryError:
            raise
        except Exception as error:  # Decoders report damage through many types.
            raise ValueError(f"cannot read {path}: it is truncated or damaged ({error})") from error
    if BY_SUFFIX.get(path.suffix.lower(), kind) is not kind:
        warnings.warn(f"{path} is really a {kind.name} file, and was read as one", stacklevel=3)
    return pages
