"""The line that records how an output was made."""

from pathlib import Path

import click

from .. import __version__

# These say where the work is done or goes, and change no pixel.
_LEFT_OUT = (
    "source",
    "output",
    "suffix",
    "overwrite",
    "device",
    "scheduler",
    "explain",
    "save_kernel",
)


def history_line() -> str:
    """The version and the settings. It names no file, since outputs get shared."""
    context = click.get_current_context()
    words = ["torchgsr", __version__, str(context.command.name)]
    for option in context.command.params:
        value = context.params[str(option.name)]
        if option.name in _LEFT_OUT or value is None or value is False:
            continue
        words.append(option.opts[0])
        if value is not True:
            words.append("FILE" if isinstance(value, Path) else str(value).removesuffix(".0"))
    return " ".join(words)
