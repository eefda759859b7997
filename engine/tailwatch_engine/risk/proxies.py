"""Which holdings get a proxy, and the risk factor that all proxies share."""

import math
from collections.abc import Iterable, Mapping

import numpy as np

from tailwatch_engine.core.missing import Cause, Missing
from tailwatch_engine.core.times import DAY
from tailwatch_engine.model.distribution import ReturnDistribution
from tailwatch_engine.model.factors.listing import Listing
from tailwatch_engine.portfolio.proxy import PROXY, Proxy
from tailwatch_engine.risk.widening import Column, widened

# The proxy is a wild small coin: this many times as volatile as the benchmark, and at least this
# much in a day. Both are chosen to be cautious, and are not fitted.
VOLATILITY_MULTIPLE, LEAST_DAILY_VOLATILITY = 5.0, 0.15
CORRELATION = 0.5  # with the benchmark
# The shares of its move that stand in for a spread, and for a stablecoin on its peg. Over an hour
# they are about 15 and 3 basis points, several times what real ones move.
SPREAD_SHARE, PEG_SHARE = 0.05, 0.01
# A price that is only late or loading gets a proxy if it is for under this share of the book.
DUST = 0.01
PASSING = (Cause.STALE, Cause.LOADING)


def proxy_for(
    symbol: str,
    price: float,
    why: Missing,
    listings: Mapping[str, Listing],
    modelled: Iterable[str],
) -> Proxy:
    """What its listing says can make it milder than a wild coin."""
    if not (listing := listings.get(symbol)):
        return Proxy(price, why)
    if listing.is_peg:
        on_peg = listing.is_cash_at(price)
        return Proxy(price, why, PEG_SHARE, is_cash=True) if on_peg else Proxy(price, why)
    kin = [s for s in modelled if s in listings and listings[s].coin == listing.coin]
    return Proxy(price, why, SPREAD_SHARE, min(kin, key=len)) if kin else Proxy(price, why)


def with_proxy(
    distribution: ReturnDistribution, benchmark: str, horizon: int
) -> ReturnDistribution:
    """The same, with `PROXY` as a last column."""
    symbols = distribution.symbols
    known = distribution.anchor(symbols.index(benchmark) if benchmark in symbols else 0)
    volatility = max(
        VOLATILITY_MULTIPLE * distribution.volatility[known],
        LEAST_DAILY_VOLATILITY * math.sqrt(horizon / DAY),
    )
    return widened(distribution, [Column(PROXY, volatility, known, CORRELATION)], np.eye(1))
