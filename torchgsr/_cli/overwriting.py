"""Which files a command may replace."""

from collections.abc import Iterable
from pathlib import Path

import click

from .._files.nifti import partner_of
from .._files.outputs import Output
from .._identity import identity

_NAMING_INPUTS = "source", "kernel", "mask", "holes", "noise"


def named_inputs() -> list[Path]:
    """The files and folders that the running command was told to read."""
    options = click.get_current_context().params
    return [options[name] for name in _NAMING_INPUTS if options.get(name)]


def exists_error(target: Path) -> ValueError:
    return ValueError(f"{target} exists; pass --overwrite to replace it")


class Overwriting:
    """No input is replaced, and no earlier output of this command, under whatever name."""

    def __init__(self, is_allowed: bool, inputs: Iterable[Path] = ()) -> None:
        files = [*named_inputs(), *inputs]
        files += [partner for file in files if (partner := partner_of(file))]
        self._is_allowed = is_allowed
        self._protected = {identity(file): "an input" for file in files}
        self._protected.pop(None, None)

    def output(self, target: Path) -> Output:
        if (output := self.output_or_none(target)) is None:
            raise exists_error(target)
        return output

    def output_or_none(self, target: Path) -> Output | None:
        """`None` if there is a file that has to stay."""
        output = Output(target)
        if reason := self._protected.get(identity(target)):
            raise ValueError(
                f"{target} is {reason}, which is never overwritten; choose another name"
            )
        if output.existed and not self._is_allowed:
            output.remove_stale_draft()
            return None
        return output

    def protect(self, output: Output) -> None:
        """Once it is written."""
        if written := identity(output.path):
            self._protected[written] = f"the same file as the output {output.given_path}"
