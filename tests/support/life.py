"""A `Life` driven by hand, with no daemon. It is stored and read back at every event."""

from types import SimpleNamespace

import msgspec

from tailwatch.books.book import Book, digest
from tailwatch.books.executions import ExecutionSync
from tailwatch.core.account_data import Execution, Executions
from tailwatch.core.contracts import Contract
from tailwatch.hedging.fills import Awaited, write_link
from tailwatch.hedging.life import Attempt, Life, Seen
from tailwatch.hedging.records import with_results
from tailwatch.market.marks import Mark
from tailwatch.report.costs import TradingTerms
from tailwatch.report.proposals import HEDGE, LIFT, HedgedLimit, Order, Proposal, ProposalData
from tailwatch.settings.books import Holding
from tailwatch.settings.sections import HedgingSettings
from tailwatch_engine.core.times import format_time
from tests.support.hedging import SECRET

BTC, BEGINS, MAX_LAG = "BTCUSDT", 1.8e9, 60
HEDGING = HedgingSettings(
    instruments=[BTC], webhook_url="http://127.0.0.1/", webhook_secret=SECRET, release=True
)
_LIMIT = HedgedLimit("cvar", "1h", 0.99, None, 1, 1, 2, 1)
FEE = 0.1  # for each unit


class Desk:
    """A pushed book, whose fills are inferred."""

    source = "push"

    def __init__(self, size=0.0, key=BTC):
        self.life, self.size, self.now, self.key = Life(), size, BEGINS, key
        self.price, self.use, self.label, self.leg = 100.0, 2.0, "", 0
        self.see()

    def book(self, **more):
        holdings = (Holding(symbol=self.key, size=self.size),)
        return Book(self.source, holdings, label=self.label, **more)

    def see(self, later=0.0, **book):
        self.now += later
        return self._keep(self.life.seen(self._seen(**book)))

    def _seen(self, **book):
        mark = Mark(0, self.price, funding_rate=1e-3, funding_hours=8)
        prices, terms = {self.key: self.price}, TradingTerms(marks={BTC: mark})
        return Seen(self.now, self.now, self.book(**book), prices, terms, (self.use,), HEDGING, "")

    def _keep(self, life):
        self.life = msgspec.json.decode(msgspec.json.encode(life), type=Life)
        return self

    def next_key(self, kind=HEDGE, made_from="positions"):
        return self.life.key_for(kind, digest(made_from), self.book())

    def propose(self, quantity, kind=HEDGE, status="delivered", made_from="positions", meanwhile=0):
        """It expires in a minute. `link` is then its order's id.

        The desk trades `meanwhile` after the draft, and before that is proposed.
        """
        key, made_from = self.next_key(kind, made_from)
        self.link, expires = write_link(key, self.leg, 0), self.now + 60
        symbol, category = Contract.of(self.key).labels
        order = Order(category, symbol, "Buy" if quantity > 0 else "Sell", str(abs(quantity)))
        data = ProposalData("main", format_time(expires), [order], key, True, _LIMIT, [], [], "")
        proposal = Proposal(f"id{self.now}", format_time(self.now), data, status, kind)
        is_open = (kind, status) != (LIFT, "not_posted")
        attempt = Attempt(proposal, made_from, "", self.label, expires, is_open=is_open)
        closes = attempt.closes if is_open else None
        awaited = Awaited(
            key, kind == LIFT, quantity, self.price, FEE, closes=closes, is_open=is_open
        )
        orders = {(self.key, self.leg): awaited}
        self.trade(*[meanwhile] * bool(meanwhile))
        return self._keep(self.life.proposed(attempt, orders, self._seen()))

    def trade(self, *changes, price=None, **book):
        self.price = price or self.price
        for change in changes:
            self.size = round(self.size + change, 9)
            self.see(0.01, **book)
        return self

    def restart(self, life=None, **how):
        return self._keep((self.life if life is None else life).restarted(**how))

    @property
    def held(self):
        return sum(self.life.held.values())

    @property
    def due(self):
        return self.life.due(self.now, HEDGING)

    @property
    def may_lift(self):
        return self.life.reviewed(self.now, self.life.needs, is_unneeded=True).calls_for(LIFT)

    def records(self, price=None):
        return with_results(self.life.records, self.life.ledgers, {self.key: price or self.price})


class AccountDesk(Desk):
    """`executions` are all that there have been. `sync` has those that the daemon has been told."""

    source = "account"

    def __init__(self, size=0.0, key=BTC):
        clock = SimpleNamespace(now=lambda: int(1000 * self.now))
        self.sync, self.executions = ExecutionSync("a", clock, None, None), []
        self.sync.logs = {key: Executions((), 0, 0)}
        super().__init__(size, key)

    def book(self, **more):
        return super().book(**{"executions": self.sync.logs} | more)

    def execute(self, change, link="", order=None, fee=None, **more):
        """At the exchange. The daemon is told nothing yet."""
        self.now, self.size, count = (
            self.now + 0.01,
            round(self.size + change, 9),
            len(self.executions),
        )
        fee = FEE * abs(change) if fee is None else fee
        ids = f"e{count}", self.key, order or f"o{count}", link
        row = Execution(int(1000 * self.now), count, *ids, change, self.price, fee, **more)
        self.executions.append(row)
        return row

    def trade(self, *changes, link="", price=None):
        self.price = price or self.price
        for change in changes:
            self.sync.pushed([self.execute(change, link)])
            self.see()
        return self

    def fill(self, *changes, price=None):
        return self.trade(*changes, link=self.link, price=price)

    def read(self, since=0, rows=None):
        """REST lists them all, or only these."""
        rows = tuple(
            row for row in (self.executions if rows is None else rows) if row.time >= since
        )
        self.sync.logs = {self.key: Executions(rows, since, int(1000 * (self.now - MAX_LAG)))}
        return self.see()
