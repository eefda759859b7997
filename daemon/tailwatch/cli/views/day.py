"""One day's record, as tables."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from tailwatch.api.past import PastEntry
from tailwatch.cli.output import Table
from tailwatch.core.sources import BYBIT
from tailwatch.core.wording import counted, dollars, listed, percent
from tailwatch.store.events import Event
from tailwatch.store.records import Shown, ShownBook
from tailwatch_engine.core.times import (
    DAY,
    distance_from_an_hour,
    format_duration,
    format_time,
    round_down,
)
from tailwatch_engine.research.backtest.outcome import RULE, Outcome

QUARTER = 91 * DAY

_UNKNOWN = "unknown"
_MOST_EVENTS = 200
_RELEASES = {
    "cpi": "US CPI",
    "payrolls": "US payrolls",
    "fomc": "The FOMC's decision",
    "futures_reopen": "Futures reopen",
}


@dataclass
class DayRecord:
    last: Shown
    # Each book as it last had figures, and the record that this is from.
    latest: dict[str, Shown] = field(default_factory=dict)
    minutes: set[int] = field(default_factory=set)  # in which figures were on show
    highest_use: dict[tuple[str, str], float] = field(default_factory=dict)  # by book and limit
    # By book and horizon, of the forecasts that were published: the day's, and the quarter's.
    forecasts: dict[tuple[str, int], list[PastEntry]] = field(default_factory=dict)
    outcomes: dict[tuple[str, int], Outcome] = field(default_factory=dict)
    events: Sequence[Event] = ()
    skipped: list[str] = field(default_factory=list)

    @property
    def date(self) -> str:
        return format_time(self.last.time)[:10]

    @property
    def books(self) -> Mapping[str, ShownBook]:
        """Firms first."""
        found = {name: each.books[name] for name, each in self.latest.items() if name in each.books}
        return dict(sorted(found.items(), key=lambda each: -len(each[1].within)))

    @property
    def horizon(self) -> int:
        """The one that stands for all."""
        horizons = (risk.horizon for each in self.latest.values() for risk in each.risks)
        return min(horizons, key=distance_from_an_hour, default=0)


def headline(day: DayRecord) -> str:
    broken = {x.portfolio or "" for x in day.events if x.kind == "limit_broken"}
    over = {name for (name, _), use in day.highest_use.items() if use > 1}
    names = sorted(over | broken)
    if not day.books:
        return "No profit or limit is on record for this day."
    limits = f"Limits were broken in {listed(names)}." if names else "No limit was seen broken."
    name, book = next(iter(day.books.items()))
    if not (book.profit and (book.within or len(day.books) == 1)):
        return limits
    made = "lost" if book.profit.day < 0 else "made"
    return f"{name} {made} {dollars(abs(book.profit.day), 0)}. {limits}"


def lead(day: DayRecord) -> Iterator[str]:
    yield (
        f"Figures are as of {_clock(day.last.time)} UTC, and were on show in "
        f"{len(day.minutes):,} of the day's 1,440 minutes. Amounts are in US dollars."
    )
    if day.last.source not in ("", BYBIT):
        yield "This market was simulated. Nothing here is a real result."
    if day.skipped:
        yield f"{counted(len(day.skipped), 'stored record')} could not be read."


def books_table(day: DayRecord) -> Table:
    rows, notes, level = [], ["Profit is after fees and funding, and without transfers."], ""
    late: dict[str, list[str]] = {}
    for name, book in day.books.items():
        record, profit, move = day.latest[name], book.profit, book.liquidation_move
        risks = (r.risk for r in record.risks if (r.portfolio, r.horizon) == (name, day.horizon))
        var = next((each[-1] for each in risks if each), None)
        level = percent(var.confidence) if var else level
        made = (profit.day, profit.drawdown) if profit else (None, None)
        figures = book.equity, *made, var.var if var else None
        rate = f"{book.margin.rate:.1%}" if book.margin else ""
        rows.append([name, *map(_usd, figures), rate, "" if move is None else f"{move:+.1%}"])
        if book.within:
            notes.append(f"{name} is made of {listed(book.within)}.")
        elif profit and profit.since % DAY:
            late.setdefault(_clock(profit.since), []).append(name)
        if record is not day.last:
            notes.append(f"{name} had no figures after {_clock(record.time)}.")
        elif book.in_doubt:
            notes.append(f"The figures of {name} were in doubt.")
    notes += [f"The profit of {listed(names)} runs from {at}." for at, names in late.items()]
    var_title = f"{format_duration(day.horizon)} {level} VaR" if level else "VaR"
    columns = ["Book", "Equity", "Profit", "Under its peak", var_title, "Margin rate"]
    return Table("Books", [*columns, f"Liquidated at {day.last.benchmark}"], rows, " ".join(notes))


def limits_table(day: DayRecord) -> Table:
    def share(use: float | None) -> str:
        return _UNKNOWN if use is None else f"{'▲ ' * (use > 1)}{max(use, 0):.0%}"

    rows = [
        [
            name,
            x.description,
            x.figure,
            share(x.use),
            share(day.highest_use.get((name, x.name))),
        ]
        for name, book in day.books.items()
        for x in book.limits
    ]
    note = "▲ marks a limit that is broken." if rows else "No limit is on record."
    return Table("Limits", ["Book", "Limit", "Figure", "Used", "Most used"], rows, note, words=2)


def crashes_table(day: DayRecord) -> Table:
    rows = [
        [
            name * (not index),
            f"{x.name}: {x.title}",
            _usd(x.loss),
            "▲ liquidated" * bool(x.liquidated),
        ]
        for name, book in day.books.items()
        for index, x in enumerate(book.crashes)
    ]
    note = "What the day's last positions would have lost at the worst point of each."
    return Table("The worst real crashes", ["Book", "Crash", "Loss", ""], rows, note, words=2)


def breaches_table(day: DayRecord) -> Table:
    rows = []
    for (name, horizon), entries in day.forecasts.items():
        if known := [(each.loss, each.risk[-1]) for each in entries if each.loss is not None]:
            loss, level = max(known, key=lambda each: each[0])
            breaches = sum(bool(each.breached) for _, each in known)
            what = f"{format_duration(horizon)}, {percent(level.confidence)}"
            rows.append([name, what, f"{len(known):,}", str(breaches), _usd(loss), _usd(level.var)])
    columns = ["Book", "VaR", "Outcomes", "Breaches", "Largest loss", "Its VaR"]
    note = "" if rows else "No published forecast's horizon has ended yet."
    return Table("VaR against what happened", columns, rows, note, words=2)


def event_tables(day: DayRecord) -> Iterator[Table]:
    hedges = [each for each in day.events if each.kind.startswith("hedge_")]
    others = [each for each in day.events if not each.kind.startswith("hedge_")]
    for title, events in (("Hedges", hedges), ("Events", others)):
        # If there are too many, the routine ones go first.
        shown = sorted(events, key=lambda each: each.kind == "book_pushed")[:_MOST_EVENTS]
        rows = [
            [
                x.time[11:19],
                x.kind.replace("_", "\N{NO-BREAK SPACE}").capitalize(),
                x.summary + f" ({x.note})" * bool(x.note),
            ]
            for x in sorted(shown, key=lambda each: each.time)
        ]
        more = f"{len(events) - len(rows):,} more are in the export." * (len(events) > len(rows))
        yield Table(
            title, ["Time", "What", ""], rows, more if rows else "There were none.", words=3
        )


def calendar_table(day: DayRecord) -> Table:
    tomorrow = round_down(day.last.time, DAY) + DAY
    events = (each for each in day.last.calendar if tomorrow <= each[0] < tomorrow + DAY)
    rows = [[_clock(time), _RELEASES.get(kind, kind)] for time, kind in events]
    note = "" if rows else "Nothing is scheduled." if day.last.books else "It is not on record."
    return Table("Tomorrow's calendar", ["Time", "Event"], rows, note, words=2)


def outcomes_table(day: DayRecord) -> Table:
    rows = [[name, format_duration(h), str(found)] for (name, h), found in day.outcomes.items()]
    title = f"The forecasts that were published in the last {QUARTER // DAY} days"
    note = RULE if rows else "None has an outcome yet."
    return Table(title, ["Book", "Horizon", "Verdict"], rows, note, words=3)


def _usd(amount: float | None) -> str:
    return _UNKNOWN if amount is None else dollars(amount, 0)


def _clock(time: int) -> str:
    return format_time(time)[11:16]
