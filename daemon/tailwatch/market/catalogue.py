"""Which of the wanted instruments Bybit lists, and can be valued in dollars."""

import asyncio
import logging
from collections.abc import Sequence

from tailwatch import backoff
from tailwatch.bybit.rest import Rest, RestError
from tailwatch.bybit.wire import Instrument
from tailwatch.suggest import did_you_mean
from tailwatch.symbols import split_key

log = logging.getLogger(__name__)

PRICED_CATEGORIES = ("linear", "spot")
DOLLARS = ("USDT", "USDC", "USD")  # each taken to be worth one dollar


async def find_unpriced(rest: Rest, keys: Sequence[str]) -> dict[str, str]:
    """The instruments that cannot be priced, and why. Keeps trying until Bybit answers."""
    categories = {split_key(key)[1] for key in keys} & set(PRICED_CATEGORIES)
    listed = {category: await _list(rest, category) for category in sorted(categories)}
    reasons = {key: _why_unpriced(*split_key(key), listed) for key in keys}
    return {key: reason for key, reason in reasons.items() if reason}


async def _list(rest: Rest, category: str) -> dict[str, Instrument]:
    delays = backoff.delays()
    while True:
        try:
            return {row.symbol: row for row in await rest.instruments(category)}
        except RestError as error:
            log.warning("cannot list Bybit's %s instruments: %s", category, error)
            await asyncio.sleep(next(delays))


def _why_unpriced(symbol: str, category: str, listed: dict[str, dict[str, Instrument]]) -> str:
    if category not in listed:
        return f"{symbol} is in the {category} category, and only linear and spot are modelled"
    instrument = listed[category].get(symbol)
    if instrument is None:
        return f"Bybit lists no {category} symbol {symbol}{did_you_mean(symbol, listed[category])}"
    if instrument.status != "Trading":
        return f"{symbol} is not trading: its status is {instrument.status}"
    if instrument.quote_coin and instrument.quote_coin not in DOLLARS:
        return f"{symbol} is quoted in {instrument.quote_coin}, not in dollars"
    return ""
