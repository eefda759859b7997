"""What a symbol's ticker says that its trades do not: its mark or index, and its funding."""

import math
from dataclasses import dataclass, field

from tailwatch.core.contracts import Contract
from tailwatch.core.market_data import Ticker

# A perpetual's mark lies between its last price and its index. This is how far outside, in logs, it
# may be before it is doubted. A future has a basis, and a coin's index only a last price beside it.
_PERPETUAL_APART, _OTHER_APART = 0.03, 0.1
_NOT_BELIEVED = 3  # times as far
_MOST_FUNDING = 0.05  # for one interval, where the ticker gives no cap


@dataclass(frozen=True)
class Mark:
    """`price` is a contract's mark, or a coin's index in dollars. `time` is the exchange's.

    A number that the rest of the ticker rules out is None.
    """

    time: float = 0.0
    price: float | None = None
    funding_rate: float | None = None
    funding_hours: float | None = None
    doubt: str = ""
    ticker: Ticker | None = field(default=None, compare=False)  # with every delta so far

    def updated(self, delta: Ticker, time: float) -> "Mark":
        ticker = self.ticker.updated(delta) if self.ticker else delta
        price, rate, doubt = ticker.mark or ticker.dollar_index, ticker.funding_rate, ""
        if price and (others := [each for each in (ticker.last, ticker.index) if each]):
            apart = max(math.log(price / max(others)), math.log(min(others) / price))
            is_perpetual = len(others) == 2 and Contract.of(ticker.symbol).is_perpetual
            allowed = _PERPETUAL_APART if is_perpetual else _OTHER_APART
            if apart > allowed:
                doubt = f"{ticker.symbol} is marked at {price:.10g}, and trades at {others[0]:.10g}"
            price = price if apart <= _NOT_BELIEVED * allowed else None
        # The cap is rounded, so a rate that has reached it may be a little over.
        is_possible = abs(rate or 0) <= 1.01 * (ticker.funding_cap or _MOST_FUNDING)
        return Mark(time, price, rate if is_possible else None, ticker.funding_hours, doubt, ticker)
