"""The command that tries every combination of a module's few constants, and prints the best."""

import argparse
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import product
from pathlib import Path
from types import ModuleType
from typing import TypeVar
from unittest import mock

Case = TypeVar("Case")


def search(
    description: str | None,
    module: ModuleType,
    choices: Mapping[str, Sequence[float]],
    cases_in: Callable[[Path], Iterable[Case]],
    report: Callable[[list[Case]], tuple[float, str]],
) -> None:
    """`report` gives a cost and its details. The first line printed is for today's constants."""
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("data", type=Path, help="holds the tuning sets")
    cases = list(cases_in(parser.parse_args().data))

    def tried(values: Iterable[float]) -> tuple[float, str]:
        constants = dict(zip(choices, values, strict=True))
        with mock.patch.dict(vars(module), constants):
            cost, details = report(cases)
        return cost, f"{constants}: {details}"

    present = tried(getattr(module, name) for name in choices)
    for cost, text in present, *sorted(map(tried, product(*choices.values())))[:12]:
        print(f"{cost:.3f} with {text}")
