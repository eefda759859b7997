"""What a symbol's ticker says that its trades do not: its mark or index, and its funding."""

from dataclasses import dataclass

from tailwatch.bybit import wire


@dataclass(frozen=True)
class Mark:
    """`price` is a contract's mark, or a coin's index in dollars. `time` is the exchange's."""

    time: float = 0.0
    price: float | None = None
    funding_rate: float | None = None
    funding_hours: float | None = None

    def updated(self, ticker: wire.Ticker, time: float) -> "Mark":
        """What a delta leaves out has not changed."""
        return Mark(
            time,
            ticker.mark or ticker.dollar_index or self.price,
            self.funding_rate if ticker.funding_rate is None else ticker.funding_rate,
            ticker.funding_hours or self.funding_hours,
        )
