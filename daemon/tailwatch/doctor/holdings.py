"""How each holding will be modelled."""

from collections.abc import Mapping

from tailwatch.books.book import Book
from tailwatch.core.contracts import Contract
from tailwatch.core.wording import dollars, some_of
from tailwatch.doctor.findings import Section
from tailwatch.doctor.symbols import Survey
from tailwatch_engine.core.missing import Cause, Missing
from tailwatch_engine.model.factors.structure import find_structure
from tailwatch_engine.model.fitting import MIN_HORIZONS
from tailwatch_engine.model.marginals.returns import ReturnFilter
from tailwatch_engine.monitor.config import MonitorConfig
from tailwatch_engine.risk.proxies import proxy_for

_BARS_COMPARED = 990  # about one page, which is fetched of every symbol
_SHORT = Missing(Cause.SHORT_HISTORY, "")


def factor_kinds(config: MonitorConfig, survey: Survey) -> dict[str, str]:
    """Of each symbol that can be fitted, as a fit on its longest such horizon would find it."""
    kinds = {}
    for schedule, symbols in survey.eligible.items():
        if not symbols:
            continue
        history = survey.histories[schedule]
        panel = history.panel(symbols, history.end - _BARS_COMPARED * schedule.bar, history.end)
        returns = ReturnFilter(len(symbols)).update(panel)
        whole = MIN_HORIZONS * schedule.horizon // schedule.bar
        structure, _ = find_structure(symbols, config.listings, returns, whole)
        for column, (symbol, anchor) in enumerate(zip(symbols, structure.anchors, strict=True)):
            if column in structure.pegs:
                kinds[symbol] = "peg"
            else:
                kinds[symbol] = "own model" if anchor == column else f"spread to {symbols[anchor]}"
    return kinds


def check_holdings(
    book: Book, config: MonitorConfig, survey: Survey, kinds: Mapping[str, str], section: Section
) -> None:
    if not book.keys:
        section.ok("holdings", "it holds nothing that has a price risk")
    prices, proxied, gross = {**survey.closes, **book.last_prices}, 0.0, 0.0
    for key, size in book.sizes.items():
        contract = Contract.of(key)
        option, factor = contract.option, contract.underlying
        held = f"{'short' if size < 0 else 'long'} {abs(size):,.10g}"
        price, short = prices.get(factor), survey.short_horizons(factor)
        value = abs(size) * contract.unit_notional({factor: price or 0.0})
        value *= not contract.is_stablecoin  # cash counts on neither side
        gross += value
        if factor in survey.history_faults:
            section.skip(key, f"the history of {factor} is unknown")
        elif factor in kinds:
            kind = f"option, repriced on {factor}" if option else kinds[factor]
            # A horizon on which nothing can be fitted is left out for every holding alike.
            short = [h for h in short if any(h not in survey.short_horizons(s) for s in kinds)]
            other = "no figures" if option else "proxy"
            if short:
                detail = f"{held}; {kind}, but {other} on {some_of(short)}"
                section.warn(key, detail, "Nothing is needed: that ends as its history grows.")
            else:
                section.ok(key, f"{held}; {kind}")
        elif price and not option and kinds:
            proxy = proxy_for(key, price, _SHORT, config.listings, kinds)
            like = f"that follows {proxy.follows}" if proxy.follows else "as a wild small coin"
            detail = f"{held}; proxy {'as cash' if proxy.is_cash else like}"
            section.warn(key, detail, "Nothing is needed. The figures say what rests on a proxy.")
            proxied += value
        elif survey.history_faults and not kinds and price:
            section.skip(key, "no symbol's history is known")
        else:
            section.fail(
                key,
                f"{held}; it has no model and no proxy, so this portfolio will have no figures",
                "Leave the coin out with the account's ignore_coins."
                if book.source == "account" and contract.category == "spot" and not price
                else f"Mend what is said of {factor} under Symbols.",
            )
    if proxied > config.max_proxied_share * gross:
        section.warn(
            "proxies",
            f"{dollars(proxied)} of {dollars(gross)} rests on them, so the figures will be in "
            "doubt, and no hedge proposed",
            "To accept that share, raise risk.max_proxied_share.",
        )
