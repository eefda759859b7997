"""Options on the synthetic market's BTC, and chains whose smile is known."""

import math

from tailwatch.core.contracts import Contract
from tailwatch.simulator.options import option_name
from tailwatch.simulator.synthetic import START
from tailwatch_engine import OptionQuote, Position
from tailwatch_engine.core.times import DAY, HOUR

PRICE = 90_000.0


def key_of(days, strike, side="P", coin="BTC"):
    """It expires at 08:00, this many days after the day of START."""
    return f"option:{option_name(coin, (START // DAY + days) * DAY + 8 * HOUR, strike, side)}"


def held(key, size):
    return Position(key, size, instrument=Contract.of(key).option)


def quote_of(key, volatility=0.5, time=START, price=PRICE, forward=None):
    return OptionQuote(Contract.of(key).option, time, price, forward or price, volatility)


def chain(level=0.5, skew=0.1, time=START, price=PRICE):
    quotes = {}
    for days in (7, 21, 35, 90):
        for strike in range(60_000, 130_000, 4_000):
            option = Contract.of(key := key_of(days, strike)).option
            x = math.log(strike / price) / level / math.sqrt((option.expiry - time) / 365 / DAY)
            quotes[key] = quote_of(key, level * math.exp(-skew * 2 * math.tanh(x / 2)), time, price)
    return quotes
