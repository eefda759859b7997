"""What a book has made."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Profit:
    """In dollars. `day` runs from `since`: midnight in UTC, or a later first sight of the book.

    It counts `fees` paid and `funding` received, which only an account has, and no transfer.
    `drawdown` is from the highest that the running `total` has been in the last 30 days.
    """

    day: float
    drawdown: float
    since: int
    total: float
    fees: float | None = None
    funding: float | None = None
