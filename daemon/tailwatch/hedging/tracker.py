"""Gives each report to the `Life` of each account or book, and says how hedging stands."""

import logging
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from functools import partial, reduce

from msgspec import structs

from tailwatch.books.book import digest
from tailwatch.hedging import checks
from tailwatch.hedging.checks import Obstacle
from tailwatch.hedging.life import Life, Seen, sizes_digest
from tailwatch.hedging.records import with_results
from tailwatch.report.limits import LimitUse, limit_uses
from tailwatch.report.proposals import (
    HEDGE,
    LIFT,
    HedgingState,
    OwnHedge,
    Proposal,
    Unhedged,
    Unneeded,
)
from tailwatch.report.report import Report
from tailwatch.settings import Settings
from tailwatch.settings.sections import HedgingSettings
from tailwatch_engine.core.guard import attempt
from tailwatch_engine.core.missing import Missing
from tailwatch_engine.core.times import DAY

log = logging.getLogger(__name__)

_WHILE_OFF = HedgingSettings(instruments=["BTCUSDT"])  # a hedge that is held is still followed
_LOSS_SHOWN_FOR = DAY


@dataclass(eq=False, repr=False)
class Source:
    """An account, file or book, with the portfolios that follow it."""

    life: Life
    names: list[str] = field(default_factory=list)  # the one whose limit was last broken is first
    uses: dict[str, list[LimitUse]] = field(default_factory=dict)  # of those that are hedged
    seen: Seen = field(init=False)  # of the latest report
    failure: Missing | None = None  # nothing is proposed while there is one
    fruitless: Proposal | None = None  # the latest draft, if it has no orders
    unneeded: Unneeded | None = None  # as the latest review found
    obstacle: Obstacle | None = None  # why the last attempt to propose failed
    unreviewed: Obstacle | None = None  # why the last review failed
    answered: float = 0.0  # when a breach was last absent or answered

    @property
    def name(self) -> str:
        return self.names[0]

    def uses_for(self, kind: str) -> list[LimitUse]:
        """A hedge is for one portfolio's limits. It is lifted only if none of them needs it."""
        return [use for n in (self.uses if kind == LIFT else [self.name]) for use in self.uses[n]]


class HedgeTracker:
    """`report` is the latest that `update` was given."""

    def __init__(
        self, lives: Mapping[str, Life], missed_pushes: Collection[str], clock: Callable[[], float]
    ) -> None:
        self.clock = clock
        self.sources = {
            key: Source(
                life.restarted(missed_pushes=key.removeprefix("portfolio:") in missed_pushes)
            )
            for key, life in lives.items()
        }
        self._settings: Settings | None = None
        self._digests: dict[str, str] = {}

    def update(self, report: Report) -> HedgingState:
        self.report = report
        self._assign_portfolios()
        states = []
        for source in (source for source in self.sources.values() if source.names):
            state = attempt(partial(self._follow, source))
            failure = state if isinstance(state, Missing) else None
            if failure and failure != source.failure:
                log.error("%s: its hedging has failed: %s", source.name, failure.detail)
            source.failure = failure
            states.append(
                HedgingState(blocked=dict.fromkeys(source.names, state.detail))
                if isinstance(state, Missing)
                else state
            )
        return HedgingState.joined(states)

    def _assign_portfolios(self) -> None:
        report, settings = self.report, self.report.settings
        uses: dict[str, list[LimitUse]] = {}
        for use in limit_uses(report) if settings.hedging else ():
            if not use.why_no_hedge:
                uses.setdefault(use.portfolio, []).append(use.for_hedging)
        if settings is not self._settings:
            self._settings = settings
            self._digests = {
                n: digest(repr((settings.hedging, p.limits))) for n, p in settings.served.items()
            }
        groups: dict[str, list[str]] = {}
        for name in report.books:
            groups.setdefault(settings.source_of(name), []).append(name)
        hedged = {key for key, names in groups.items() if uses.keys() & names}
        for key in groups.keys() - {key for key, each in self.sources.items() if each.life.records}:
            if earlier := [
                self.sources.pop(old).life for old in self._earlier(key, groups, hedged)
            ]:
                self.sources[key] = Source(reduce(Life.joined, earlier).restarted())
            elif key in hedged:
                self.sources.setdefault(key, Source(Life()))
        for key, source in list(self.sources.items()):
            names, life = groups.get(key, []), source.life
            source.uses = {name: uses[name] for name in names if name in uses}
            source.names = sorted(names, key=partial(_urgency, source), reverse=True)
            # Whatever the settings now say, a proposal can be filled and a hedge is still held.
            is_open = life.latest and self.clock() < life.latest.expires + DAY
            if not (names or life.dollars or is_open):
                del self.sources[key]

    def _earlier(
        self, key: str, groups: Mapping[str, list[str]], hedged: Collection[str]
    ) -> list[str]:
        """What a source was called before: one that had its portfolios, or else its positions."""
        left = {k: s.life for k, s in self.sources.items() if k not in hedged and s.life.records}
        named = [
            k for k, life in left.items() if k not in groups and {*life.portfolios} & {*groups[key]}
        ]
        book = self.report.books[groups[key][0]]
        sizes = left and key in hedged and book.sizes and sizes_digest(book)
        return named or [k for k, life in left.items() if sizes and life.sizes == sizes][:1]

    def _follow(self, source: Source) -> HedgingState:
        report, name = self.report, source.name
        source.seen = seen = Seen(
            self.clock() - report.age,
            report.snapshot.time or report.feed.exchange_time,
            report.books[name],
            report.last_prices | report.option_values,
            report.trading,
            tuple(use.use for use in source.uses.get(name, ())),
            report.settings.hedging or _WHILE_OFF,
            self._digests.get(name, ""),
        )
        if report.feed.clock_offset is not None:  # until Bybit has answered, the time is not known
            life = source.life.seen(seen)
            source.life = structs.replace(life, portfolios=tuple(sorted(source.names)))
        if source.life.broken_since is None:
            source.fruitless = None
            source.obstacle = source.obstacle if source.life.unneeded_since else None
        return self._state(source, seen)

    def _state(self, source: Source, seen: Seen) -> HedgingState:
        """What belongs to the source is shown once, under the portfolio of its latest proposal."""
        life, last, report, hedging = source.life, source.life.latest, self.report, seen.hedging
        latest = source.fruitless or (last and last.proposal)
        owner = (
            latest.data.portfolio
            if latest and latest.data.portfolio in source.names
            else source.name
        )
        blocked, unhedged, standing = {}, {}, set()
        overdue = life.broken_for(seen.now) - hedging.hold
        if overdue <= 0 or _is_answered(life, seen.now):
            source.answered = seen.now
        for name, uses in source.uses.items():
            obstacle = checks.check_report(report, name, uses)
            if name == owner and not obstacle and (source.fruitless or _stands(life, seen)):
                standing.add(name)
            if source.obstacle and source.obstacle.reason != "undelivered":
                obstacle = obstacle or source.obstacle
            shown = obstacle or (source.unreviewed if life.held else None)
            blocked[name] = shown.detail if shown else ""
            if source.answered != seen.now and (name == source.name or _urgency(source, name)[0]):
                why = obstacle or _why_unhedged(source)
                seconds = min(max(seen.now - source.answered, 0), overdue)
                unhedged[name] = Unhedged(why.reason, why.detail, seconds)
        others = {name: OwnHedge({}, {}, 0.0, None) for name in source.uses}
        own = {owner: _own_hedge(source, seen)} if source.uses or life.records else {}
        return HedgingState(
            {owner: latest} if latest and source.uses else {},
            frozenset(standing),
            blocked,
            unhedged=unhedged,
            own=others | own,
            records={name: [] for name in others}
            | {owner: with_results(life.records, life.ledgers, seen.prices)},
        )


def _urgency(source: Source, name: str) -> tuple[float, bool, bool]:
    worst = max((use.use or 0 for use in source.uses.get(name, ())), default=0)
    return worst if worst > 1 else 0, name in source.uses, name in source.names[:1]


def _own_hedge(source: Source, seen: Seen) -> OwnHedge:
    life, doubt = source.life, None
    for audit in life.audits:
        key = audit.ledger.key
        if audit.is_in_doubt:
            doubt = f"no executions explain {key} yet, so nothing is lifted"
        elif audit.lost and seen.market_time < audit.lost + _LOSS_SHOWN_FOR:
            doubt = doubt or f"{key} changed unseen, so its hedge is left to the desk"
    netted = {each.key: round(each.whole - each.held, 9) for each in life.ledgers}
    results = [each.result(seen.prices.get(each.key)) for each in life.ledgers]
    is_priced = all(each.key in seen.prices for each in life.ledgers if each.whole)
    return OwnHedge(
        {key: size for (key, _), size in life.held.items()},
        {key: size for key, size in netted.items() if size},
        life.settled + sum(results) if is_priced else None,
        source.unneeded if life.lift_is_due(seen.now, seen.hedging.hold) else None,
        doubt,
    )


def _stands(life: Life, seen: Seen) -> bool:
    """Whether the proposal is still a hedge to act on, for those who read it from an alert."""
    last = life.latest
    if not (last and last.is_open and seen.now < last.expires and life.broken_since):
        return False
    proposal = last.proposal
    drift = checks.check_drift(proposal.data.sizes, seen.book.sizes, proposal.data, seen.prices)
    return proposal.type == HEDGE and proposal.status != "withdrawn" and not drift


def _is_answered(life: Life, now: float) -> bool:
    """Whether an open proposal has been delivered, or is shown because there is no receiver."""
    last = life.latest
    if not (last and last.is_open and now < last.closes and not last.repeats):
        return life.others[0] == HEDGE and now < life.others[1]
    proposal = last.proposal
    return proposal.status in ("delivered", "not_posted") and (
        proposal.type == HEDGE or life.calls_for(LIFT)
    )


def _why_unhedged(source: Source) -> Obstacle:
    last = source.life.latest
    if source.fruitless:
        return Obstacle(
            "no_trade", "no allowed trade lowers the risk by more than it costs, within the margin"
        )
    if source.obstacle:
        return source.obstacle
    if last and last.repeats and last.is_current:
        return Obstacle("unfilled", "a proposal has expired, and the positions show no fill")
    return Obstacle("undelivered", "no proposal that can be filled has reached the receiver")
