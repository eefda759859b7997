"""When to propose, and seeing each proposal delivered, expired or withdrawn."""

import asyncio
import logging
import math
import time
from collections import Counter
from collections.abc import Callable
from functools import partial

import aiohttp
from msgspec import Struct
from msgspec.structs import replace

from tailwatch import backoff
from tailwatch.books.book import digest
from tailwatch.crew import Crew
from tailwatch.hedging import webhook
from tailwatch.hedging.drafting import draft
from tailwatch.market.catalogue import Catalogue
from tailwatch.publish.proposals import HedgingState, Proposal
from tailwatch.publish.report import LimitUse, Report
from tailwatch.settings.sections import HedgingSettings
from tailwatch.store.shelf import Shelf
from tailwatch_engine.errors import TailwatchError
from tailwatch_engine.times import parse_time

log = logging.getLogger(__name__)

MATERIAL_CHANGE = 0.25  # in the worst use of a limit

_TICK = 0.1
_JOURNEY = 0.25  # seconds: with less left, a proposal might expire on its way


class Breach(Struct, frozen=True):
    """While this stays the same, so does the task that hedges it."""

    portfolio: str
    version: str
    settings: str


class KeptProposal(Struct, frozen=True):
    proposal: Proposal
    answers: Breach | None  # None once that breach is over


class Hedger:
    def __init__(
        self,
        session: aiohttp.ClientSession,
        catalogue: Catalogue,
        shelf: Shelf[KeptProposal],
        crew: Crew,
        changed: Callable[[], None],
    ) -> None:
        self._session, self._catalogue = session, catalogue
        self._crew, self._changed = crew, changed
        self._shelf = shelf
        self._latest = {name: kept.proposal for name, kept in shelf.values.items()}
        # Those that the last process had not delivered. They go on under the same ids.
        self._inherited = {name for name, p in self._latest.items() if p.status == "pending"}
        self._breaches: dict[str, Breach] = {}
        # The breach that each latest proposal was for.
        self._answered = {name: kept.answers for name, kept in shelf.values.items() if kept.answers}
        self._uses: dict[str, float] = {}
        self._failures: dict[str, str] = {}
        self._posts: Counter[str] = Counter(ok=0, error=0)

    def update(self, report: Report) -> HedgingState:
        """A breach that ends, goes stale or meets new positions cancels its task."""
        self._report, hedging = report, report.settings.hedging
        uses: dict[str, list[LimitUse]] = {}
        for use in report.limits() if hedging else ():
            uses.setdefault(use.portfolio, []).append(use)
        blocked = {name: _why_blocked(report, name, each) for name, each in uses.items()}
        self._uses = {
            name: max(u.use or 0 for u in each) for name, each in uses.items() if not blocked[name]
        }
        self._breaches = {
            name: Breach(
                name,
                report.books[name].version(hedging.instruments),
                digest(repr((hedging, report.settings.portfolios[name].limits))),
            )
            for name, use in self._uses.items()
            if hedging and use > 1
        }
        self._crew.employ(
            {b: partial(self._hedge, b, hedging) for b in self._breaches.values() if hedging}
        )
        self._latest = {name: proposal for name, proposal in self._latest.items() if name in uses}
        # Once risk has been back under the target, the next breach is a new one.
        self._answered = {
            name: breach
            for name, breach in self._answered.items()
            if hedging and name in uses and self._uses.get(name, math.inf) > hedging.target
        }
        self._failures = {
            name: why for name, why in self._failures.items() if name in self._breaches
        }
        self._settle_inherited()
        self._keep()
        standing = frozenset(
            name for name, breach in self._breaches.items() if self._answered.get(name) == breach
        )
        return HedgingState(
            dict(self._latest),
            standing,
            blocked | self._failures,
            dict(self._posts) if hedging else {},
        )

    def _settle_inherited(self) -> None:
        """One that expires, or whose breach turns out to be over, is never sent."""
        self._inherited &= self._latest.keys()
        for name in list(self._inherited):
            proposal, breach = self._latest[name], self._breaches.get(name)
            expired = parse_time(proposal.data.expires_at) < time.time()
            if expired or (
                name in self._uses and (not breach or breach != self._answered.get(name))
            ):
                self._latest[name] = replace(proposal, status="expired" if expired else "withdrawn")
                self._inherited.remove(name)

    def _keep(self) -> None:
        self._shelf.keep(
            {name: KeptProposal(p, self._answered.get(name)) for name, p in self._latest.items()}
        )

    async def _hedge(self, breach: Breach, hedging: HedgingSettings) -> None:
        name = breach.portfolio
        if name in self._inherited and self._answered.get(name) == breach:
            self._inherited.remove(name)
            await self._deliver(self._latest[name], hedging)
            self._changed()
        else:
            await asyncio.sleep(hedging.hold)
        while True:
            if self._is_due(breach) and (proposal := await self._draft(name, hedging)):
                self._latest[name], self._answered[name] = proposal, breach
                log.warning("%s: proposing a hedge: %s", name, proposal.data.summary)
                if proposal.status == "pending":
                    await self._deliver(proposal, hedging)
                self._changed()
            await asyncio.sleep(hedging.hold if name in self._failures else _TICK)

    def _is_due(self, breach: Breach) -> bool:
        """A delivered proposal stands until the positions or the risk change materially."""
        last = self._latest.get(breach.portfolio)
        if (
            not last
            or self._answered.get(breach.portfolio) != breach
            or last.status in ("expired", "withdrawn")
        ):
            return True
        then = last.data.limit.before / last.data.limit.max_usd
        return abs(self._uses[breach.portfolio] / then - 1) > MATERIAL_CHANGE

    async def _draft(self, name: str, hedging: HedgingSettings) -> Proposal | None:
        try:
            instruments = {key: self._catalogue.instrument(key) for key in hedging.instruments}
            proposal = await asyncio.to_thread(draft, self._report, name, hedging, instruments)
        except TailwatchError as error:
            log.error("%s: no hedge can be proposed: %s", name, error)
            self._failures[name] = str(error)
            return None
        self._failures.pop(name, None)
        return proposal

    async def _deliver(self, proposal: Proposal, hedging: HedgingSettings) -> None:
        assert hedging.webhook_url
        assert hedging.webhook_secret
        name, expires = proposal.data.portfolio, parse_time(proposal.data.expires_at)
        delays, outcome = backoff.delays(first=1, longest=10), replace(proposal, status="withdrawn")
        try:
            # Stored before it is sent, so that a restart cannot send its twin under another id.
            self._keep()
            await self._shelf.flushed()
            while expires - time.time() > _JOURNEY and self._report.current() is self._report:
                failure = await webhook.post(
                    self._session, hedging.webhook_url, hedging.webhook_secret, proposal
                )
                self._posts["error" if failure else "ok"] += 1
                if not failure:
                    outcome = replace(proposal, status="delivered")
                    return
                log.warning("%s: cannot post the proposal: %s", name, failure)
                await asyncio.sleep(min(next(delays), expires - time.time()))
            await asyncio.sleep(expires - time.time())
            outcome = replace(proposal, status="expired")
        finally:
            if self._latest.get(name) is proposal:
                self._latest[name] = outcome
            # A cancelled delivery is kept at the next update. At a shutdown there is none, so
            # the next process finds it still pending.
            if outcome.status != "withdrawn":
                self._keep()


def _why_blocked(report: Report, name: str, uses: list[LimitUse]) -> str:
    """Hedging asks more of the data than publishing does."""
    book, hedging = report.books[name], report.settings.hedging
    assert hedging
    if book.missing or book.fault:
        return f"the positions are in doubt: {book.fault or book.missing}"
    needed = [*book.keys, *hedging.instruments]
    horizons = {use.horizon for use in uses}
    for h in report.snapshot.horizons:
        if h.horizon in horizons and (missing := h.market.why_not(needed)):
            return str(missing)
    if any(use.use is None for use in uses):
        return "a limit's figure, or the equity that it is a share of, is unknown"
    old = [key for key in needed if report.feed.ages[key] > hedging.max_price_age]
    return f"the price of {old[0]} is over {hedging.max_price_age} s old" if old else ""
