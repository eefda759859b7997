"""What was shown at a past moment, and whether it was right: read from the store."""

import logging
import sqlite3
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from itertools import chain, pairwise

from msgspec import Struct

from tailwatch.api.alarm_documents import IncidentEntry
from tailwatch.api.documents import PositionEntry
from tailwatch.core.contracts import Contract
from tailwatch.store import records
from tailwatch.store.bars import read_bars, read_spans
from tailwatch.store.persistent_dict import decode
from tailwatch_engine.core.guard import attempt, finite
from tailwatch_engine.core.missing import Missing
from tailwatch_engine.core.times import (
    DAY,
    MINUTE,
    format_duration,
    format_time,
    parse_time,
    round_down,
)
from tailwatch_engine.data.bars import Bars
from tailwatch_engine.risk.realised import realised_loss

log = logging.getLogger(__name__)


class JudgedLevel(Struct):
    """`breached` is null while the loss is unknown."""

    confidence: float
    var: float
    cvar: float
    breached: bool | None


class PastEntry(Struct):
    """`loss` is of the positions held at `time`, over the horizon; null until that is known.

    One that was not `published` is either `missing`, with the reason, or was made afterwards.
    """

    time: str
    portfolio: str
    horizon: str
    horizon_seconds: int
    published: bool
    missing: str | None
    risk: list[JudgedLevel]
    loss: float | None


class PastBook(Struct):
    """As recorded at `time`. `liquidation_move` is the benchmark's nearest. Null is unknown."""

    time: str
    positions: list[PositionEntry] | None
    equity_usd: float | None
    profit_usd: float | None
    limits: list[records.ShownLimit]
    margin: records.ShownMargin | None
    liquidation_move: float | None
    in_doubt: bool


class PastDocument(Struct):
    """`shown` are the live figures as last recorded by `time`: none if the daemon was down.

    `forecasts` are those from closed bars whose horizons span `time`, and `alarms` were active.
    `skipped` counts the stored records that could not be read.
    """

    time: str
    shown: list[PastEntry]
    forecasts: list[PastEntry]
    alarms: list[IncidentEntry]
    skipped: int
    books: dict[str, PastBook]


def past_document(database: sqlite3.Connection, time: int) -> PastDocument:
    shown, books, skipped = [], {}, records.Skipped()
    if record := records.read_last_shown(database, time, skipped):
        books = {name: _past_book(record, name) for name in record.books}
        longest = max((risk.horizon for risk in record.risks), default=0)
        prices = finest_bars(database, record.time - DAY, record.time + longest + DAY)
        later = partial(prices_shown, database)
        shown = list(judge_shown(record, prices, later))
    forecasts = [
        entry
        for horizon in records.read_horizons(database)
        for start in [round_down(time, horizon)]
        for entry in judge_forecasts(database, horizon, start, start + horizon, skipped)
    ]
    alarms = stored_incidents(database, time, skipped)
    return PastDocument(format_time(time), shown, forecasts, alarms, len(skipped), books)


def _past_book(record: records.Shown, name: str) -> PastBook:
    book, held = record.books[name], record.positions_of(name)
    positions = [
        PositionEntry(
            *Contract.of(each.key).labels,
            each.size,
            each.entry_price,
            record.prices.get(each.key),
            owner if book.within else None,
        )
        for owner, each in held or ()
    ]
    return PastBook(
        format_time(record.time),
        None if held is None else positions,
        book.equity,
        book.profit.day if book.profit else None,
        book.limits,
        book.margin,
        book.liquidation_move,
        book.in_doubt,
    )


def stored_incidents(
    database: sqlite3.Connection, active_at: int | None, skipped: records.Skipped
) -> list[IncidentEntry]:
    texts = records.read_alarms(database, active_at, IncidentEntry, skipped)
    return [decode(text, IncidentEntry) for text in texts]


def finest_bars(database: sqlite3.Connection, start: int, end: int) -> dict[str, Bars]:
    """Each symbol's shortest bars that start in [start, end)."""
    found: dict[str, Bars] = {}
    for series in sorted(read_spans(database)):
        if series[0] not in found and len(bars := read_bars(database, series, start, end)):
            found[series[0]] = bars
    return found


def prices_shown(database: sqlite3.Connection, time: int) -> Mapping[str, float]:
    following = records.read_shown(database, time - MINUTE // 2, time + MINUTE)
    return next((record.prices for record in following), {})


def judge_shown(
    record: records.Shown,
    prices: Mapping[str, Bars],
    shown_at: Callable[[int], Mapping[str, float]] = lambda time: {},
) -> Iterator[PastEntry]:
    """Options have no bars, so their values at a horizon's end are those `shown_at` that time."""
    for risk in record.risks:
        judge = partial(_loss_after, record, risk, prices, shown_at)
        loss = attempt(judge) if risk.risk else None
        if isinstance(loss, Missing):
            log.error("%s: a past loss is left out: %s", risk.portfolio, loss.detail)
            loss = None
        yield _entry(
            record.time,
            risk.portfolio,
            risk.horizon,
            bool(risk.risk),
            risk.missing,
            risk.risk,
            loss,
        )


def judge_forecasts(
    database: sqlite3.Connection, horizon: int, start: int, end: int, skipped: records.Skipped
) -> Iterator[PastEntry]:
    """Those made in [start, end), less the ones from a fit that had seen their outcomes."""
    points = records.read_points(database, horizon, start, end + horizon, skipped)
    for point, following in pairwise(chain(points, [None])):
        if not point or point.recomputed or (time := parse_time(point.time)) >= end:
            continue
        ended = following and parse_time(following.time) == time + horizon
        losses = following.losses if following and ended else {}
        for name, levels in point.risk.items():
            yield _entry(time, name, horizon, name in point.published, "", levels, losses.get(name))


def _loss_after(
    record: records.Shown,
    risk: records.ShownRisk,
    prices: Mapping[str, Bars],
    shown_at: Callable[[int], Mapping[str, float]],
) -> float | None:
    exposures = record.exposures.get(risk.portfolio, {})
    positions = record.valued_positions(risk.portfolio)
    closes = {s: _close_near(prices.get(s), record.time, risk.horizon) for s in exposures}
    later = shown_at(record.time + risk.horizon) if positions else {}
    closes |= {key: value for key, value in later.items() if Contract.of(key).category == "option"}
    loss = realised_loss(
        exposures,
        positions,
        record.prices,
        {symbol: close for symbol, close in closes.items() if close is not None},
        record.time,
        risk.horizon,
    )
    return finite(loss)


def _close_near(bars: Bars | None, time: int, horizon: int) -> float | None:
    """The close nearest the horizon's end. None if that has not come, or nothing traded near it."""
    if not bars:
        return None
    end = round_down(time + horizon + bars.seconds // 2, bars.seconds)
    recent = bars.between(end - max(horizon // 2, bars.seconds), end)
    return float(recent.close[-1]) if bars.end >= end and len(recent) else None


def _entry(
    time: int,
    portfolio: str,
    horizon: int,
    published: bool,
    missing: str,
    levels: list[records.Level],
    loss: float | None,
) -> PastEntry:
    risk = [
        JudgedLevel(
            level.confidence, level.var, level.cvar, None if loss is None else loss > level.var
        )
        for level in levels
    ]
    return PastEntry(
        format_time(time),
        portfolio,
        format_duration(horizon),
        horizon,
        published,
        missing or None,
        risk,
        loss,
    )
