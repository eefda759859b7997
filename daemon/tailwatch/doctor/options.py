"""Whether each option is quoted, and whether our price for it is Bybit's."""

import math
from collections.abc import Mapping

from msgspec.structs import replace

from tailwatch.core.contracts import Contract
from tailwatch.core.market_data import OptionTicker
from tailwatch.core.suggest import did_you_mean
from tailwatch.core.wording import counted, dollars
from tailwatch.doctor.findings import REPORT_IT, Fault, Section, Status
from tailwatch.doctor.probe import Probe
from tailwatch.market.option_feed import checked_quote
from tailwatch_engine.core.times import format_time
from tailwatch_engine.portfolio.option import Option, QuotedOption
from tailwatch_engine.risk.options import smile_of

# Marks agree if they are within either share: of Bybit's mark, or of the coin's price.
_OF_MARK, _OF_COIN = 0.005, 0.00005


Chain = Mapping[str, OptionTicker]  # by instrument
Chains = Mapping[str, Chain | Fault]  # by coin


async def read_chains(probe: Probe, coins: list[str]) -> Chains:
    async def read(coin: str) -> Chain:
        rows, _ = await probe.rest.option_tickers(coin)
        return {row.key: row for row in rows}

    return await probe.ask_each(read, coins)


def check_chains(chains: Chains, section: Section) -> None:
    for coin, chain in chains.items():
        name = f"{coin} chain"
        if isinstance(chain, Fault):
            section.fault(name, chain)
            continue
        quotes = list(filter(None, map(checked_quote, chain.values())))
        if smile := smile_of(quotes):
            section.ok(name, f"its 30-day implied volatility is {smile.level:.1%}")
        else:
            detail = f"{counted(len(quotes), 'usable quote')} gave no level, so priors stand in"
            section.warn(name, detail, f"Check that Bybit lists options on {coin}.")


def check_option(
    key: str,
    option: Option,
    chain: Chain | Fault,
    streamed: OptionTicker | None,
    now: int,
    section: Section,
) -> float | None:
    """Gives our mark, if it has one. What an expired option has paid is cash, and not its mark."""
    symbol, tickers = Contract.of(key).symbol, [streamed] if streamed else []
    if not isinstance(chain, Fault) and key in chain:
        tickers.append(chain[key])
    if option.expiry <= now:
        detail = f"it expired at {format_time(option.expiry)}, and counts as cash"
        section.warn(symbol, detail, "Take it out of the book.")
        return 0.0
    if tickers:
        # The daemon takes quotes from both sources, so the worse of the two is what is said.
        compared = Section(section.title)
        marks = [_compare_marks(ticker, compared) for ticker in tickers]
        section.findings.append(max(compared.findings, key=lambda f: list(Status).index(f.status)))
        return next((mark for mark in marks if mark is not None), None)
    if isinstance(chain, Fault):
        section.skip(symbol, f"the chain of {option.coin} cannot be read")
    else:
        hint = did_you_mean(symbol, (row.symbol for row in chain.values()))
        section.fail(symbol, f"Bybit does not list it{hint}", "Correct its name.")
    return None


def _compare_marks(ticker: OptionTicker, section: Section) -> float | None:
    symbol, volatility, theirs = ticker.symbol, ticker.volatility, ticker.mark
    unmarked = replace(ticker, mark=math.nan)  # so that a mark that disagrees is shown
    quote = checked_quote(unmarked) or checked_quote(ticker)
    if not quote:
        section.warn(symbol, "it has no usable quote, so its volatility is estimated", REPORT_IT)
        return None
    ours = QuotedOption(quote.option, quote.time, quote.price, quote.forward, quote.volatility).mark
    detail = f"our mark is {dollars(ours)}, and Bybit's {dollars(theirs)}"
    if quote.volatility != volatility or not math.isfinite(theirs):
        # A volatility that is worked out from the mark could not fail to give that mark.
        detail = "Bybit does not give both its mark and its volatility, so ours is not compared"
        section.warn(symbol, detail, REPORT_IT)
    elif abs(ours - theirs) <= max(_OF_MARK * theirs, _OF_COIN * quote.price):
        section.ok(symbol, detail)
    else:
        section.fail(symbol, detail, f"Do not rely on this option's figures. {REPORT_IT}")
    return ours
