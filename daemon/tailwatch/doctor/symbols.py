"""Whether Bybit lists each symbol, and has the history that each horizon needs."""

import asyncio
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial

from tailwatch.core.contracts import Contract
from tailwatch.core.market_data import Candle
from tailwatch.core.wording import some_of
from tailwatch.doctor.findings import REPORT_IT, Fault, Section
from tailwatch.doctor.probe import Probe
from tailwatch.market.assembly import bars_of
from tailwatch.market.instruments import PRICED_CATEGORIES, why_unavailable
from tailwatch.market.periods import fetch_bars, path_bar
from tailwatch_engine.core.missing import Cause, Missing
from tailwatch_engine.core.times import DAY, format_duration, format_time, round_down
from tailwatch_engine.data.bars import Bars
from tailwatch_engine.data.history import History
from tailwatch_engine.model.fitting import MIN_HORIZONS
from tailwatch_engine.model.rolling.eligibility import eligibility
from tailwatch_engine.model.rolling.schedule import MIN_BARS_OF_NEW_LISTING, Schedule
from tailwatch_engine.monitor.config import MonitorConfig
from tailwatch_engine.risk.periods import Period

_ENDS_SOON = 14 * DAY
_MOST_BARS_BEHIND = 3


@dataclass
class Survey:
    """What is known of the symbols, each by its key."""

    unlisted: dict[str, Missing] = field(default_factory=dict)
    ends: dict[str, int] = field(default_factory=dict)  # when each with a date stops trading
    list_faults: dict[str, Fault] = field(default_factory=dict)  # by category
    history_faults: dict[str, Fault] = field(default_factory=dict)
    closes: dict[str, float] = field(default_factory=dict)  # the latest prices
    last_bars: dict[str, int] = field(default_factory=dict)  # the newest, where that is not recent
    histories: dict[Schedule, History] = field(default_factory=dict)
    eligible: dict[Schedule, tuple[str, ...]] = field(default_factory=dict)  # with enough bars

    @property
    def has_model(self) -> bool:
        """Whether any symbol can be fitted, on any horizon."""
        return any(self.eligible.values())

    def short_horizons(self, key: str) -> list[str]:
        return [format_duration(s.horizon) for s, keys in self.eligible.items() if key not in keys]


async def look_up(probe: Probe, keys: Sequence[str]) -> Survey:
    categories = [
        c for c in PRICED_CATEGORIES if any(Contract.of(key).category == c for key in keys)
    ]
    survey, listed = Survey(), {}
    for category, rows in (await probe.ask_each(probe.rest.instruments, categories)).items():
        if isinstance(rows, Fault):
            survey.list_faults[category] = rows
        else:
            listed[category] = {row.symbol: row for row in rows}
    for key in keys:
        symbol, category = Contract.of(key).labels
        if category in survey.list_faults:
            continue
        if why := why_unavailable(key, listed):
            survey.unlisted[key] = why
        elif 0 < (ends := listed[category][symbol].ends // 1000) <= probe.now:
            survey.unlisted[key] = Missing(Cause.UNPRICED, f"{key} has expired or been delisted")
        elif ends:
            survey.ends[key] = ends
    return survey


async def read_histories(probe: Probe, config: MonitorConfig, survey: Survey) -> None:
    """Only as much is fetched as decides whether each symbol can be fitted."""
    survey.eligible = dict.fromkeys(config.schedules, ())
    if config.symbols:
        await asyncio.gather(*(_read_history(probe, config, s, survey) for s in config.schedules))


async def _read_history(
    probe: Probe, config: MonitorConfig, schedule: Schedule, survey: Survey
) -> None:
    bar, cutoff = schedule.bar, round_down(probe.now, schedule.bar)
    history = survey.histories[schedule] = History(config.symbols, bar, schedule.window // bar)

    async def fetch(key: str, wanted: int) -> int:
        found = await probe.ask(partial(_latest_bars, probe, key, schedule, wanted))
        if isinstance(found, Fault):
            survey.history_faults.setdefault(key, found)
            return 0
        if not found:
            return 0
        if bar == config.schedules[0].bar:
            survey.closes[key] = float(found.close[-1])
        if found.starts[-1] < cutoff - _MOST_BARS_BEHIND * bar:
            survey.last_bars[key] = max(survey.last_bars.get(key, 0), int(found.starts[-1]))
        history.add(key, found.between(0, cutoff), cutoff)
        return int(found.traded.sum())

    # Once one symbol has a whole history, the pooled models need far less of the others.
    wanted = MIN_HORIZONS * schedule.horizon // bar
    if await fetch(config.benchmark, wanted) > wanted and config.model != "classic":
        wanted = min(wanted, MIN_BARS_OF_NEW_LISTING)
    await asyncio.gather(*(fetch(key, wanted) for key in config.symbols if key != config.benchmark))
    if history.end:
        found = eligibility(history, schedule, config.spec, config.symbols, cutoff)
        survey.eligible[schedule] = found.symbols


async def _latest_bars(probe: Probe, key: str, schedule: Schedule, wanted: int) -> Bars | None:
    """More than `wanted` in which it traded, if there are so many. The last may be unfinished."""
    bar, now = schedule.bar, probe.now
    rows: dict[int, Candle] = {}
    first = round_down(now, bar) - schedule.window
    async for page, _ in probe.rest.kline_pages(key, bar, first, now):
        rows |= {candle.start // 1000: candle for candle in page}
        if not page or sum(bool(c.volume or c.high > c.low) for c in rows.values()) > wanted:
            break
    return bars_of(bar, [rows[start] for start in sorted(rows)]) if rows else None


def check_symbols(
    probe: Probe, keys: Sequence[str], survey: Survey, proxied: set[str], section: Section
) -> None:
    """Those that are `proxied` have a price without Bybit's market."""
    for category, fault in survey.list_faults.items():
        section.fault(f"{category} listings", fault)
    for key in keys:
        if why := survey.unlisted.get(key):
            if key in proxied:
                section.warn(key, why.detail, "Nothing is needed: a proxy stands in for it.")
            else:
                remedy = "Correct its symbol or its category, or take it out of the settings."
                section.fail(key, why.detail, remedy)
        elif history_fault := survey.history_faults.get(key):
            section.fault(key, history_fault)
        else:
            _check_listed(probe, key, survey, section)


def _check_listed(probe: Probe, key: str, survey: Survey, section: Section) -> None:
    before = len(section.findings)
    if short := survey.short_horizons(key):
        is_useless = not (survey.has_model or survey.history_faults)
        (section.fail if is_useless else section.warn)(
            key,
            f"it has too little history for {some_of(short)}",
            "Wait for more, or choose shorter risk.horizons."
            if key in survey.closes
            else f"Bybit gave no recent bars of it. {REPORT_IT}",
        )
    if key in survey.last_bars:
        detail = f"its newest bar is of {format_time(survey.last_bars[key])}"
        section.warn(key, detail, "Check at Bybit that it is trading now.")
    if key in survey.ends and survey.ends[key] - probe.now < _ENDS_SOON:
        detail = f"it stops trading at {format_time(survey.ends[key])}"
        section.warn(key, detail, "Close or roll it by then, and take it out of the settings.")
    if len(section.findings) == before:
        horizons = some_of([format_duration(each.horizon) for each in survey.eligible])
        listed = "listed, with" if Contract.of(key).category not in survey.list_faults else "it has"
        section.ok(key, f"{listed} enough history for {horizons}")


async def check_replays(probe: Probe, config: MonitorConfig, section: Section) -> None:
    """A scenario that replays a past period needs prices at both its ends."""
    periods = {name: each.replay for name, each in probe.settings.scenarios.items() if each.replay}
    for name, period in periods.items():
        name, key = f"scenario {name}", config.benchmark
        if not key:
            section.skip(name, "no symbol is listed")
            continue
        past, bar = Period.parse(period), config.finest_bar
        bars = await probe.ask(partial(fetch_bars, probe.rest, past, key, bar))
        if isinstance(bars, Fault):
            section.fault(name, bars)
        elif past.moves_in(key, bars, path_bar(past, bar)) is None:
            detail = f"{key} has no price at both ends of {period}"
            section.warn(name, detail, "Replay a period in which it traded.")
        else:
            section.ok(name, f"{key} has prices for its period")
