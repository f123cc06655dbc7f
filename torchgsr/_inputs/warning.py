"""Warnings that reach the user, and point at their own line."""

import sys
import warnings

from .._recording.recorder import active_record


def warn(text: str) -> None:
    if (record := active_record()) is not None:
        record.warnings.append(text)
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(("torch", "contextlib")):
        frame, level = frame.f_back, level + 1
    # On a Dask worker, `distributed.warn` also sends it to the client.
    getattr(sys.modules.get("distributed"), "warn", warnings.warn)(text, stacklevel=level)
