"""The JSON API's documents. They are typed, so that its description cannot drift from them."""

from collections.abc import Iterable, Mapping
from functools import partial
from heapq import nlargest
from itertools import zip_longest
from operator import itemgetter

from msgspec import Struct

from tailwatch.api.crash_documents import CrashEntry, WorstEntry, crash_entries, worst_entry
from tailwatch.api.greek_documents import GreeksEntry, ImpliedEntry, greeks_entries, implied_entries
from tailwatch.api.order_documents import (
    OrderLossEntry,
    OrdersEntry,
    order_loss_entry,
    orders_entry,
)
from tailwatch.books.book import Book
from tailwatch.core.profit import Profit
from tailwatch.report.limits import limit_uses, why_unknown
from tailwatch.report.margins import MarginFigures
from tailwatch.report.members import Member, members_of, saved_together
from tailwatch.report.proposals import OwnHedge, Proposal, ProposalRecord, Unhedged
from tailwatch.report.readiness import why_not_ready
from tailwatch.report.report import Report
from tailwatch_engine.core.missing import Missing
from tailwatch_engine.core.times import format_duration, format_time
from tailwatch_engine.data.breaks import Break
from tailwatch_engine.model.copulas.pair import PairCopula
from tailwatch_engine.model.copulas.pair_dependence import Dependence
from tailwatch_engine.monitor.snapshot import HorizonRisk
from tailwatch_engine.portfolio.proxy import Proxied
from tailwatch_engine.risk.explain import Exposure
from tailwatch_engine.risk.liquidation import Liquidation
from tailwatch_engine.risk.results import PortfolioRisk
from tailwatch_engine.risk.reverse import ReverseStress
from tailwatch_engine.risk.stress import MoveRange, StressLoss

_MOST_PARTS = 8


class RiskLevel(Struct):
    """`contributions` sum to `cvar`. `diversification` is the positions' own CVaRs less `cvar`."""

    confidence: float
    var: float
    cvar: float
    contributions: dict[str, float]
    diversification: float | None


class EventLevel(Struct):
    """At their highest while the next event is in the horizon, as of `ladder_updated_at`."""

    confidence: float
    var: float
    cvar: float


class EventEntry(Struct):
    kind: str
    time: str
    in_seconds: float | None


class Rung(Struct):
    """The loss given one move of the benchmark."""

    move: float
    loss: StressLoss
    copula: str


class RiskEntry(Struct):
    """One portfolio over one horizon. While `missing` is set, it has no figures.

    `unreliable` says why figures that are there should not be hedged on. Liquidation and
    diversification are as of `stress_updated_at`, and the ladder and reverse stress as of
    `ladder_updated_at`. `stress_missing` says why any of those has failed.

    `copula` is `t` or `vine`, and made all here but the ladder and `reverse`, which name theirs.
    `why_no_vine` says why the model's vine gave way to the t copula.

    A firm has `members`, and `saved_together` is their own CVaRs less its own, by confidence.
    """

    portfolio: str
    horizon: str
    horizon_seconds: int
    missing: Missing | None
    in_doubt: bool
    updated_at: str | None
    risk: list[RiskLevel]
    exposure: Exposure | None
    liquidation: Liquidation | None
    exposures: dict[str, float]
    ladder: list[Rung]
    reverse: ReverseStress | None
    proxied: dict[str, Proxied]
    unreliable: str | None
    stress_updated_at: str | None
    ladder_updated_at: str | None
    stress_missing: Missing | None
    copula: str | None
    why_no_vine: str | None
    reverse_copula: str | None
    at_event: list[EventLevel] | None
    members: list[Member]
    saved_together: dict[float, float]


class BreakEntry(Struct):
    """A `split`, whose `ratio` is that of new prices to old, or an `absurd_close`."""

    symbol: str
    time: str
    kind: str
    ratio: float | None
    provisional: bool
    summary: str


class ScenarioEntry(Struct):
    """`copula` made the prices' `moves`, and `copulas` each portfolio's loss and margin left.

    A replay has no `likelihood`. Its `median` is at its end, and its `p95` at its `worst`.
    """

    scenario: str
    horizon: str
    supposes: str
    missing: Missing | None
    copula: str
    likelihood: float | None
    losses: dict[str, StressLoss]
    margin_left: dict[str, StressLoss]
    moves: dict[str, MoveRange]
    updated_at: str | None
    copulas: dict[str, str]
    worst: dict[str, WorstEntry]
    orders: dict[str, OrderLossEntry]


class CopulaEntry(Struct):
    """What VaR is drawn from: the t copula, or the vine with these pairs in its `first_tree`."""

    nu: float
    correlation: dict[str, float]
    first_tree: dict[str, PairCopula]


class CrashesEntry(Struct):
    """One portfolio in the real crashes, worst first. While there are none, `missing` says why."""

    losses: list[CrashEntry]
    missing: Missing | None
    updated_at: str | None


class ModelEntry(Struct):
    """`anchors` names, for each symbol that is modelled as a spread, the symbol that it follows.

    Each of `pairs` is only an indicator, unless it is `in_var`.
    """

    horizon: str
    bar: str
    fitted_through: str | None
    last_fit_failure: str | None
    prices: dict[str, float]
    volatility: dict[str, float]
    pairs: dict[str, Dependence]
    fit_p_values: dict[str, float]
    anchors: dict[str, str]
    copula: CopulaEntry | None


class LimitEntry(Struct):
    """Above a `use` of 1 it is broken. `value` is the limited figure.

    `unknown` says why there is no `use`. `description` is the limit in words, and `figure` its
    `value`. `parts` are the largest positions' dollars of what `parts_of` names.
    """

    portfolio: str
    measure: str
    horizon: str | None
    confidence: float | None
    scenario: str | None
    statistic: str | None
    max_usd: float | None
    use: float | None
    max_ratio: float | None
    min_usd: float | None
    value: float | None
    unknown: str | None
    description: str
    use_at_event: float | None
    coin: str | None
    warn_at: float
    note: str
    figure: str | None
    parts: dict[str, float]
    parts_of: str | None


class PositionEntry(Struct):
    """`size` is Bybit's quantity. In a firm, `member` holds it. `mark` is null while unknown."""

    symbol: str
    category: str
    size: float
    entry_price: float | None
    mark: float | None
    member: str | None


class ProfitEntry(Struct):
    """`day` runs from `since`. It counts `fees` and `funding`, which only an account has."""

    day: float
    since: str
    drawdown: float
    fees: float | None
    funding: float | None


class BookEntry(Struct):
    """`fault` says why a newer version was refused, and `hedge_blocked` why none can be proposed.

    `unsure` says why its positions may not be these. `proposal` is the latest. It
    `stands` while it can be filled, it is for these positions or nearly, and the breach lasts.
    `forced` has the contracts in "liquidation" or "deleveraging" within the last ten minutes.
    """

    source: str
    equity_usd: float | None
    fault: str | None
    hedge_blocked: str | None
    proposal: Proposal | None
    stands: bool
    unsure: str | None
    unhedged: Unhedged | None
    margin: MarginFigures
    greeks: dict[str, GreeksEntry]
    hedge: OwnHedge | None
    forced: dict[str, str]
    positions: list[PositionEntry] | None
    profit: ProfitEntry | None
    profit_missing: Missing | None
    orders: OrdersEntry | None


class HedgesEntry(Struct):
    """`proposals` are the latest fifty, and any whose hedge is still held, newest first."""

    hedge: OwnHedge
    proposals: list[ProposalRecord]


class HedgesDocument(Struct):
    portfolios: dict[str, HedgesEntry]


class RiskDocument(Struct):
    """`time` is the market's. Losses are positive dollars, and moves are simple returns."""

    time: str | None
    source: str
    model: str
    benchmark: str
    feed_age_seconds: dict[str, float]
    ready: bool
    not_ready: list[str]
    unpriced: dict[str, str]
    portfolios: list[RiskEntry]
    books: dict[str, BookEntry]
    symbols: tuple[str, ...]
    settings_fault: str | None
    storage_fault: str | None
    delisting_in_seconds: dict[str, float]
    limits: list[LimitEntry]
    scenarios: list[ScenarioEntry]
    horizons: list[ModelEntry]
    breaks: list[BreakEntry]
    implied: dict[str, ImpliedEntry]
    next_event: EventEntry | None
    calendar_left_seconds: float | None
    crashes: dict[str, CrashesEntry]


def levels(risk: PortfolioRisk) -> list[RiskLevel]:
    return [
        RiskLevel(
            m.confidence,
            m.var,
            m.cvar,
            dict(m.contributions),
            risk.diversification.get(m.confidence),
        )
        for m in risk.measures
    ]


def rungs(h: HorizonRisk, risk: PortfolioRisk) -> list[Rung]:
    return [Rung(move, loss, h.rung_copula(risk, move)) for move, loss in risk.ladder.items()]


def risk_document(report: Report) -> RiskDocument:
    not_ready, event = why_not_ready(report), report.snapshot.next_event
    return RiskDocument(
        time=_time(report.snapshot.time),
        source=report.source,
        model=report.settings.risk.model,
        benchmark=report.snapshot.benchmark,
        feed_age_seconds=dict(report.feed.ages),
        ready=not not_ready,
        not_ready=not_ready,
        unpriced=dict(report.unpriced),
        portfolios=[risk_entry(report, h, risk) for h, risk in report.risks()],
        books={
            name: BookEntry(
                book.source,
                report.equity(name),
                book.fault or None,
                report.hedging.blocked.get(name) or None,
                report.hedging.latest.get(name),
                name in report.hedging.standing,
                book.unsure or None,
                report.hedging.unhedged.get(name),
                report.margins[name],
                greeks_entries(report.snapshot.greeks.get(name, {})),
                report.hedging.own.get(name),
                dict(book.forced),
                _positions(book, report.marks),
                *_profit(report.profits.get(name)),
                orders_entry(report, name),
            )
            for name, book in report.books.items()
        },
        symbols=report.config.symbols,
        settings_fault=report.settings_fault or None,
        storage_fault=report.storage.fault or None,
        delisting_in_seconds=dict(report.delistings),
        limits=[
            LimitEntry(
                u.portfolio,
                u.limit.measure,
                format_duration(u.horizon) if u.horizon else None,
                u.limit.confidence,
                u.limit.scenario,
                u.limit.scenario and u.limit.statistic,
                u.max_usd,
                u.use,
                u.limit.max_ratio,
                u.limit.min_usd,
                u.value,
                why_unknown(report, u) or None,
                u.description,
                u.use_at_event,
                u.limit.coin,
                u.limit.warn_at,
                u.limit.note,
                u.figure or None,
                dict(nlargest(_MOST_PARTS, u.measure.parts(report).items(), key=itemgetter(1))),
                u.measure.parts_of or None,
            )
            for u in limit_uses(report)
        ],
        scenarios=[
            ScenarioEntry(
                r.scenario,
                format_duration(h.horizon),
                report.settings.scenarios[r.scenario].description,
                r.missing,
                r.copula,
                r.likelihood,
                dict(r.losses),
                dict(r.margin_left),
                dict(r.moves),
                None if r.missing else _time(report.stress_updated),
                h.stress_copulas(r),
                {name: worst_entry(each) for name, each in r.worst.items()},
                {n: x for n in r.losses if (x := order_loss_entry(report, n, r.orders.get(n)))},
            )
            for h, r in report.scenarios()
        ],
        horizons=[_model_entry(h) for h in report.snapshot.horizons],
        breaks=break_entries(report.snapshot.breaks),
        implied=implied_entries(report.snapshot),
        next_event=EventEntry(event.kind, format_time(event.time), report.until_event())
        if event
        else None,
        calendar_left_seconds=report.calendar_left,
        crashes={
            name: CrashesEntry(
                crash_entries(report.crashes_of(name), partial(order_loss_entry, report, name)),
                report.why_no_crashes(name),
                _time(report.crashes_updated) if report.crashes_of(name) else None,
            )
            for name in report.books
        },
    )


def hedges_document(report: Report) -> HedgesDocument:
    own, records = report.hedging.own, report.hedging.records
    return HedgesDocument({n: HedgesEntry(own[n], list(reversed(records[n]))) for n in own})


def break_entries(breaks: Iterable[Break]) -> list[BreakEntry]:
    return [
        BreakEntry(b.symbol, format_time(b.start), b.kind, b.ratio, b.provisional, str(b))
        for b in breaks
    ]


def _profit(found: Profit | Missing | None) -> tuple[ProfitEntry | None, Missing | None]:
    if not isinstance(found, Profit):
        return None, found
    since = format_time(found.since)
    return ProfitEntry(found.day, since, found.drawdown, found.fees, found.funding), None


def _positions(book: Book, marks: Mapping[str, float]) -> list[PositionEntry] | None:
    held = zip_longest(book.holdings, book.owners)
    entries = [
        PositionEntry(c.symbol, c.category, h.size, h.entry_price, marks.get(h.key), owner)
        for h, owner in held
        if h.size and (c := h.contract)
    ]
    return None if book.missing else entries


def _time(seconds: float | None) -> str | None:
    return format_time(seconds) if seconds else None


def risk_entry(report: Report, h: HorizonRisk, risk: PortfolioRisk) -> RiskEntry:
    return RiskEntry(
        risk.portfolio,
        format_duration(h.horizon),
        h.horizon,
        risk.missing,
        report.in_doubt(risk),
        _time(report.updated.get((risk.portfolio, h.horizon))),
        levels(risk),
        risk.exposure,
        risk.liquidation,
        risk.held,
        rungs(h, risk),
        risk.reverse,
        {**risk.proxied, **risk.estimated},
        risk.unreliable or None,
        _time(report.stress_updated),
        _time(report.ladder_updated),
        h.stress.failed.get(risk.portfolio) or h.ladders.failed.get(risk.portfolio),
        risk.copula,
        risk.why_no_vine or None,
        "t" if risk.reverse else None,
        [EventLevel(m.confidence, m.var, m.cvar) for m in risk.at_event.measures]
        if risk.at_event
        else None,
        members := members_of(report, h.horizon, risk),
        saved_together(members),
    )


def _model_entry(h: HorizonRisk) -> ModelEntry:
    return ModelEntry(
        format_duration(h.horizon),
        format_duration(h.bar),
        _time(h.fit.cutoff),
        h.fit.last_failure or None,
        dict(h.prices),
        dict(h.volatility),
        {"/".join(pair): dependence for pair, dependence in h.pairs.items()},
        dict(h.fit_p_values),
        dict(h.anchors),
        copula_entry(h),
    )


def copula_entry(h: HorizonRisk) -> CopulaEntry | None:
    if not (copula := h.copula):
        return None
    return CopulaEntry(
        copula.nu,
        {"/".join(pair): rho for pair, rho in copula.correlation.items()},
        {"/".join(pair): each for pair, each in copula.first_tree.items()},
    )
