"""Why VaR has moved since a moment in the record."""

import math
from collections.abc import Mapping
from heapq import nlargest
from operator import itemgetter

from msgspec import Struct

from tailwatch.core.contracts import Contract
from tailwatch.core.wording import some_of
from tailwatch.report.report import Report
from tailwatch.store.records import Shown
from tailwatch_engine.core.errors import InputError
from tailwatch_engine.core.guard import finite
from tailwatch_engine.core.times import format_duration, format_time
from tailwatch_engine.monitor.var_change import Earlier, Part, var_change

_MOST_NAMED = 8


class VarParts(Struct):
    positions: float
    prices: float
    volatility: float
    dependence: float


class TradeEntry(Struct):
    """The net of all trades in one instrument. `var_change` is its share of `positions`."""

    symbol: str
    category: str
    size_then: float
    size_now: float
    var_change: float


class ExplainDocument(Struct):
    """The `parts` sum to `var_now` less `var_then`, which was on show at `since`.

    `symbols` has, for each part, those that did most of it. `note` is any caution.
    """

    portfolio: str
    horizon: str
    confidence: float
    since: str
    time: str
    var_then: float
    var_now: float
    parts: VarParts
    largest: str
    symbols: dict[str, dict[str, float]]
    trades: list[TradeEntry]
    note: str | None


def explain_document(report: Report, name: str, horizon: int, record: Shown) -> ExplainDocument:
    """At the highest confidence. Raises `InputError` if either moment lacks what is needed."""
    risk = next(report.risks_of(name, horizon))
    if risk.missing:
        raise InputError(f"{name} has no VaR now: {risk.missing.detail}")
    now = risk.measures[-1]
    then, sizes = _earlier(report, name, horizon, now.confidence, record)
    market, portfolio = report.markets[horizon], report.portfolio(name)
    change = finite(var_change(report.config, market, portfolio, now, then))
    parts: dict[str, Part] = {part: getattr(change, part) for part in VarParts.__struct_fields__}
    trades = _trades(sizes, report.books[name].sizes, change.positions)
    note = (
        f"There is no longer a model of {some_of(change.gone)}, so positions and dependence "
        "cannot be told apart exactly."
    )
    return ExplainDocument(
        name,
        format_duration(horizon),
        now.confidence,
        format_time(record.time),
        format_time(report.now),
        then.var,
        now.var,
        VarParts(*(each.usd for each in parts.values())),
        max(parts, key=lambda part: abs(parts[part].usd)),
        {
            part: dict(
                nlargest(
                    _MOST_NAMED,
                    filter(itemgetter(1), each.by_symbol.items()),
                    key=lambda x: abs(x[1]),
                )
            )
            for part, each in parts.items()
        },
        nlargest(_MOST_NAMED, trades, key=lambda trade: abs(trade.var_change)),
        note if change.gone else None,
    )


def _trades(then: Mapping[str, float], now: Mapping[str, float], part: Part) -> list[TradeEntry]:
    """A trade also moves the other positions' shares. That is spread over the trades, by size."""
    sizes = {key: (then.get(key, 0.0), now.get(key, 0.0)) for key in {**then, **now}}
    own = {k: part.by_symbol.get(k, 0.0) for k, pair in sizes.items() if not math.isclose(*pair)}
    rest = (part.usd - sum(own.values())) / (sum(map(abs, own.values())) or math.inf)
    return [
        TradeEntry(*Contract.of(key).labels, *sizes[key], usd + rest * abs(usd))
        for key, usd in own.items()
    ]


def _earlier(
    report: Report, name: str, horizon: int, confidence: float, record: Shown
) -> tuple[Earlier, dict[str, float]]:
    """The portfolio as it was recorded, and its net size in each instrument."""
    own = (r for r in record.risks if (r.portfolio, r.horizon) == (name, horizon) and r.risk)
    when = format_time(record.time)
    if not (risk := next(own, None)) or risk.risk[-1].confidence != confidence:
        raise InputError(f"{name} had no such VaR at {when}")
    tails = record.tails.get(horizon)
    if not tails or (held := record.positions_of(name)) is None:
        raise InputError(f"the record of {when} lacks its positions or the symbols' volatility")
    sizes, last_prices = dict[str, float](), report.books[name].last_prices
    for _, each in held:
        sizes[each.key] = sizes.get(each.key, 0.0) + each.size
    positions = [each.position(last_prices.get(each.key)) for _, each in held]
    quoted = record.quoted_options()
    figures = record.time, confidence, risk.risk[-1].var
    return Earlier(*figures, positions, quoted, record.prices, tails, risk.shares), sizes
