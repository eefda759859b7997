"""A desk's true books, and a paper trader who fills hedge proposals on them: late, and in part."""

import itertools
from collections import Counter

import numpy as np
from aiohttp import web
from standardwebhooks import Webhook

from tailwatch.core.contracts import Contract
from tailwatch.core.symbols import instrument_key
from tailwatch.simulator.ledger import Fill
from tailwatch_engine.core.times import parse_time
from tests.support.accounts import rounded, sizes_in
from tests.support.hedging import SECRET

# Seconds before a proposal arrives in which a trade of the desk's may be unknown to its sender.
IN_FLIGHT = 5.0


class TrueBook:
    """Every state that it has been in, with when it began."""

    def __init__(self, clock):
        self.clock, self.states = clock, [(-np.inf, {})]
        self.desk_traded = self.filled = -np.inf

    @property
    def sizes(self):
        return self.states[-1][1]

    def held_since(self, time):
        ends = [began for began, _ in self.states[1:]] + [np.inf]
        return [sizes for (_, sizes), end in zip(self.states, ends, strict=True) if end >= time]

    def unknown_since(self):
        """The sender of a proposal that arrives now may not know of a change from this time on."""
        return self.clock() - IN_FLIGHT

    def _after(self, changes):
        return rounded({k: self.sizes.get(k, 0) + changes.get(k, 0) for k in self.sizes | changes})


class AccountBook(TrueBook):
    """The exchange's own ledger."""

    def __init__(self, clock, exchange):
        super().__init__(clock)
        self.exchange = exchange

    async def trade(self, changes, **_):
        legs = [Fill(*Contract.of(key).labels[::-1], change) for key, change in changes.items()]
        change = self.exchange.account.trade(legs)
        self.states.append((self.clock(), sizes_in(self.exchange.account)))
        await self.exchange.tell(change)


class PushedBook(TrueBook):
    """Its owner pushes the whole of it, until that is acknowledged."""

    def __init__(self, clock):
        super().__init__(clock)
        self.push_due, self._acknowledgements = 0.0, [(-np.inf, 0)]  # when, and which state

    @property
    def acknowledged(self):
        """The index of a state."""
        return self._acknowledgements[-1][1]

    def acknowledge(self, index):
        self._acknowledgements.append((self.clock(), index))

    def unknown_since(self):
        """On a busy machine the owner is slow to push a trade. A fill is never an excuse."""
        usual = super().unknown_since()
        known = max(index for time, index in self._acknowledgements if time <= usual)
        untold = (began for began, _ in self.states[known + 1 :] if began > self.filled)
        return min(usual, next(untold, usual))

    async def trade(self, changes, push_after=0.0):
        self.states.append((self.clock(), self._after(changes)))
        self.push_due = self.clock() + push_after

    @property
    def is_pushed(self):
        return self.acknowledged == len(self.states) - 1


class Volatility:
    """A judge of risk that shares nothing with the daemon's: the sample covariance's."""

    def __init__(self, market, until):
        self.symbols = list(market)
        closes = np.array([bars.between(0, until).close for bars in market.values()])
        self.covariance = np.cov(np.diff(np.log(closes))) * np.outer(closes[:, -1], closes[:, -1])

    def of(self, *books):
        coins = np.zeros(len(self.symbols))
        for key, size in itertools.chain.from_iterable(book.items() for book in books):
            coins[self.symbols.index(Contract.of(key).symbol)] += size
        return float(np.sqrt(max(coins @ self.covariance @ coins, 0)))


class PaperTrader:
    """Fills each key once, before it expires, and trusts the daemon for everything else."""

    def __init__(self, rng, books, volatility, wall):
        self.rng, self.books, self.volatility, self.wall = rng, books, volatility, wall
        self.refusal = None  # a status and headers to answer with
        self.fills_when_refusing = False  # as when only the answer is lost
        self.faults, self.counts = [], Counter()
        self.received = {name: [] for name in books}  # each proposal's data, once
        self.is_prompt = False  # it then fills each proposal whole, and at once
        self._hedges = {name: {} for name in books}  # the orders ever proposed, by key
        self._lifted = {name: Counter() for name in books}  # by instrument and side
        self._ids, self._keys, self._slices = set(), set(), []
        self._accepted = {}  # by portfolio: the latest, and when it came

    async def receive(self, request):
        event = Webhook(SECRET).verify(await request.read(), dict(request.headers))
        data, identity = event["data"], request.headers["webhook-id"]
        data["lifts"] = event["type"] == "hedge.release_proposed"
        self.note_proposed(data, event["type"])
        if not self.refusal or self.fills_when_refusing:
            if identity not in self._ids:
                self._ids.add(identity)
                self.received[data["portfolio"]].append(data)
            if data["key"] not in self._keys and self.wall() < parse_time(data["expires_at"]):
                self._accept(data)
        status, headers = self.refusal or (204, {})
        return web.Response(status=status, headers=headers)

    def note_proposed(self, data, kind):
        """A hedge that is posted, or only shown, may be filled."""
        if kind == "hedge.proposed":
            self._hedges[data["portfolio"]][data["key"], data["expires_at"]] = _signed(
                data["orders"]
            )

    def _check_release(self, name, data, recent):
        """It only closes what stands as a position, and no more than was proposed as a hedge."""
        if not all(order["reduceOnly"] for order in data["orders"]):
            self.faults.append(f"{name}: a release that is not reduce-only: {data['orders']}")
        for key, size in _signed(data["orders"]).items():
            proposed = sum(max(-o.get(key, 0) / size, 0) for o in self._hedges[name].values())
            if proposed - self._lifted[name][key, size > 0] / abs(size) < 1 - 1e-6:
                self.faults.append(f"{name}: {size} of {key} lifts more than was ever hedged")
            if not any(sizes.get(key, 0) / size <= -1 + 1e-6 for sizes in recent):
                self.faults.append(f"{name}: {size} of {key} lifts more than is held")
        self.counts["releases accepted"] += 1

    def _accept(self, data):
        name, book = data["portfolio"], self.books[data["portfolio"]]
        orders, positions = _signed(data["orders"]), _netted(data["positions"])
        recent = book.held_since(unknown_since := book.unknown_since())
        if data["lifts"]:
            self._check_release(name, data, recent)
        elif not any(self._lowers_risk(sizes, orders) for sizes in recent):
            self.faults.append(f"{name}: {orders} would add to the risk of {book.sizes}")
        if positions not in book.held_since(book.filled + 1e-9):
            self.faults.append(f"{name}: a new key for {positions}, which lacks the last fill")
        if name in self._accepted and self._can_be_filled(book, *self._accepted[name]):
            self.faults.append(f"{name}: {data} came while {self._accepted[name]} could be filled")
        self._keys.add(data["key"])
        self._accepted[name] = data, book.clock()
        self.counts["proposals accepted"] += 1
        life = parse_time(data["expires_at"]) - self.wall()
        shares = self.rng.choice(((1.0,), (1.0,), (0.4, 0.6), (0.5,), (0.2, 0.3), ()))
        for share in (1.0,) if self.is_prompt else shares:
            delay = 0 if self.is_prompt else self.rng.choice((0, self.rng.uniform(0, life)))
            sliced = {key: round(share * size, 3) for key, size in orders.items()}
            self._slices.append((self.wall() + delay, data, sliced, unknown_since))

    async def fill_what_is_due(self):
        due = [each for each in self._slices if each[0] <= self.wall()]
        self._slices = [each for each in self._slices if each not in due]
        for _, data, orders, unknown_since in due:
            book = self.books[data["portfolio"]]
            if self.wall() >= parse_time(data["expires_at"]):
                if self.is_prompt:  # nothing was filled, so as in the example the key is free again
                    self._keys.discard(data["key"])
                continue
            if data["lifts"]:
                if not (orders := _reducing(orders, book.sizes)):
                    continue
                for key, size in orders.items():
                    self._lifted[data["portfolio"]][key, size > 0] += abs(size)
            elif not self._lowers_risk(book.sizes, orders):
                if book.desk_traded < unknown_since:
                    self.faults.append(f"{data['portfolio']}: {orders} hedges {book.sizes} twice")
                self.counts["fills cancelled, as the desk had traded"] += 1
                continue
            # A pushed book may tell of a fill only long after the proposal has expired.
            untouched = book.states[-1][0] < unknown_since and not self.is_prompt
            await book.trade(orders, push_after=self.rng.choice((0, 25)) * untouched)
            book.filled = book.states[-1][0]
            self.counts["fills"] += 1

    def _can_be_filled(self, book, data, came):
        """Until it expires, or the true book has shown each of its orders whole."""
        then, orders = _netted(data["positions"]), _signed(data["orders"])
        return self.wall() < parse_time(data["expires_at"]) and not any(
            all((sizes.get(k, 0) - then.get(k, 0)) / size >= 0.9 for k, size in orders.items())
            for sizes in book.held_since(came)
        )

    def _lowers_risk(self, sizes, orders):
        return self.volatility.of(sizes, orders) < self.volatility.of(sizes)


def _reducing(orders, sizes):
    """As Bybit cuts down reduce-only orders."""
    return rounded({k: float(np.median([0, -sizes.get(k, 0), size])) for k, size in orders.items()})


def _signed(orders):
    return {
        instrument_key(o["symbol"], o["category"]): float(o["qty"])
        * (1 if o["side"] == "Buy" else -1)
        for o in orders
    }


def _netted(positions):
    return rounded({instrument_key(p["symbol"], p["category"]): p["size"] for p in positions})
