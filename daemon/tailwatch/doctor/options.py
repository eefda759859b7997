"""Whether each option is quoted, and whether our price for it is Bybit's."""

import asyncio
import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

from tailwatch.bybit.option_wire import OptionRow
from tailwatch.core.suggest import did_you_mean
from tailwatch.core.symbols import split_key
from tailwatch.doctor.findings import REPORT_IT, Fault, Section
from tailwatch.doctor.probe import Probe
from tailwatch.doctor.wording import dollars
from tailwatch.market.option_feed import checked_quote
from tailwatch_engine.core.times import format_time
from tailwatch_engine.portfolio.option import Option, QuotedOption
from tailwatch_engine.risk.options import OptionQuote, smile_of

# Marks agree if they are within either share: of Bybit's mark, or of the coin's price.
_OF_MARK, _OF_COIN = 0.005, 0.00005


@dataclass(frozen=True)
class Chain:
    rows: Mapping[str, OptionRow]  # by instrument
    quotes: Mapping[str, OptionQuote]  # the usable ones


Chains = Mapping[str, Chain | Fault]  # by coin


async def read_chains(probe: Probe, coins: list[str]) -> Chains:
    async def read(coin: str) -> Chain:
        listed, stamp = await probe.rest.option_tickers(coin)
        rows = {f"option:{row.symbol}": row for row in listed}
        quotes = {key: q for key, row in rows.items() if (q := checked_quote(key, row, stamp))}
        return Chain(rows, quotes)

    chains = await asyncio.gather(*(probe.ask(partial(read, coin)) for coin in coins))
    return dict(zip(coins, chains, strict=True))


def marks_in(chains: Chains, held: Mapping[str, Option]) -> dict[str, float]:
    """Our marks of those that are quoted."""
    quotes = {k: q for c in chains.values() if isinstance(c, Chain) for k, q in c.quotes.items()}
    return {key: _mark(quotes[key]) for key in held if key in quotes}


def settled(held: Mapping[str, Option], now: int) -> dict[str, float]:
    """Those that have expired. What they paid is cash, so they are marked at nothing."""
    return {key: 0.0 for key, option in held.items() if option.expiry <= now}


def _mark(quote: OptionQuote) -> float:
    return QuotedOption(quote.option, quote.time, quote.price, quote.forward, quote.volatility).mark


def check_options(
    probe: Probe, held: Mapping[str, Option], chains: Chains, section: Section
) -> None:
    for coin, chain in chains.items():
        name = f"{coin} chain"
        if isinstance(chain, Fault):
            section.fault(name, chain)
        elif smile := smile_of(list(chain.quotes.values())):
            section.ok(name, f"its 30-day implied volatility is {smile.level:.1%}")
        else:
            detail = f"{len(chain.quotes)} usable quotes give no implied level, so priors stand in"
            section.warn(name, detail, f"Check that Bybit lists options on {coin}.")
    for key, option in held.items():
        symbol, chain = split_key(key)[0], chains[option.coin]
        if option.expiry <= probe.now:
            detail = f"it expired at {format_time(option.expiry)}, and counts as cash"
            section.warn(symbol, detail, "Take it out of the book.")
        elif isinstance(chain, Fault):
            section.skip(symbol, f"the chain of {option.coin} cannot be read")
        elif key not in chain.rows:
            hint = did_you_mean(symbol, (row.symbol for row in chain.rows.values()))
            section.fail(symbol, f"Bybit does not list it{hint}", "Correct its name.")
        else:
            _compare_marks(chain.rows[key], chain.quotes.get(key), section)


def _compare_marks(row: OptionRow, quote: OptionQuote | None, section: Section) -> None:
    *_, volatility, theirs = row.numbers
    if not quote:
        section.warn(
            row.symbol, "it has no usable quote, so its volatility is estimated", REPORT_IT
        )
        return
    if quote.volatility != volatility or not math.isfinite(theirs):
        # Its volatility has been worked out from its mark, so the two could not differ.
        detail = "Bybit does not give both its mark and its volatility, so ours is not compared"
        section.warn(row.symbol, detail, REPORT_IT)
        return
    ours = _mark(quote)
    detail = f"our mark is {dollars(ours)}, and Bybit's {dollars(theirs)}"
    if abs(ours - theirs) <= max(_OF_MARK * theirs, _OF_COIN * quote.price):
        section.ok(row.symbol, detail)
    else:
        section.fail(row.symbol, detail, f"Do not rely on this option's figures. {REPORT_IT}")
