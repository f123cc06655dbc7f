"""What one check found in one image."""

from typing import NamedTuple


class Verdict(NamedTuple):
    check: str
    image: int  # Its place in the batch.
    limit: float
    first: float  # The measurement of the first result,
    last: float  # and of the one that was kept.

    @property
    def passed_at_once(self) -> bool:
        return self.first <= self.limit

    @property
    def passed(self) -> bool:
        return self.last <= self.limit

    def __str__(self) -> str:
        outcome = "passed" if self.passed else "failed"
        if self.passed and not self.passed_at_once:
            outcome = f"failed, and a safer result passed with {self.last:.3g}"
        return f"{self.check}: {self.first:.3g} against a limit of {self.limit:.3g}, {outcome}"
