"""A flaw in metadata costs only the part that has it. Pixels never go through these guards."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TypeVar

from .._inputs.warning import warn

_Item = TypeVar("_Item")


def damaged(name: str) -> str:
    """An entry for a page's `lost`."""
    return f"the damaged {name}"


@contextmanager
def dropping_if_damaged(name: str, lost: list[str]) -> Iterator[None]:
    """Give up the block if it fails, and add its name to `lost`. It must not write to a file."""
    try:
        yield
    except Exception:  # Parsers report damage through many types.
        lost.append(damaged(name))


def split_usable(
    items: Sequence[_Item], attempt: Callable[[list[_Item]], object]
) -> tuple[list[_Item], list[_Item]]:
    """Those that `attempt` takes together, and the rest. Sound ones cost a single attempt."""
    kept, refused, waiting = list[_Item](), list[_Item](), [list(items)]
    while waiting:
        part = waiting.pop()
        try:
            attempt(kept + part)
        except Exception:
            if len(part) > 1:
                waiting += [part[len(part) // 2 :], part[: len(part) // 2]]
            else:
                refused += part
        else:
            kept += part
    return kept, refused


def warn_of(lost: Sequence[str]) -> None:
    """For what only a writer finds that it cannot keep."""
    if lost:
        warn(f"the output loses {', and '.join(dict.fromkeys(lost))}")
