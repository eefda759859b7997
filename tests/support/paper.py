"""A desk's true books, and a paper trader who fills hedge proposals on them: late, and in part."""

import itertools
import json
from collections import Counter
from datetime import UTC, datetime

import numpy as np
from aiohttp import web
from standardwebhooks import Webhook

from tailwatch.core.contracts import Contract
from tailwatch.core.symbols import instrument_key
from tailwatch.simulator.ledger import Fill
from tailwatch.simulator.listing import Refused
from tailwatch_engine.core.times import parse_time
from tests.support.accounts import rounded, sizes_in
from tests.support.hedging import SECRET

# Seconds before a proposal arrives in which a trade of the desk's may be unknown to its sender.
IN_FLIGHT = 5.0
BOOKS = {"account:a": "account", "portfolio:pushed": "pushed"}  # by a proposal's `source`
NOTHING_TO_REDUCE = 110017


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
    """The exchange's own ledger. `ours` bounds the hedge, as it stood from each time on."""

    def __init__(self, clock, exchange):
        super().__init__(clock)
        self.exchange, self.ours = exchange, [(-np.inf, Counter())]  # by instrument and side

    async def trade(self, changes):
        legs = [Fill(*Contract.of(key).labels[::-1], change) for key, change in changes.items()]
        await self._tell(self.exchange.account.trade(legs))

    async def send(self, order, *, lifts):
        """Through the exchange's own checks. Gives what was filled, or raises `Refused`."""
        _, change = self.exchange._orders.create(self.exchange.account, json.dumps(order).encode())
        if not change:
            return {}
        key, size = (
            instrument_key(order["symbol"], order["category"]),
            change.executions[0].fill.change,
        )
        await self._tell(change, {(key, (size > 0) != lifts): -abs(size) if lifts else abs(size)})
        return {key: size}

    async def _tell(self, change, hedged=None):
        self.states.append((self.clock(), sizes_in(self.exchange.account)))
        ours = Counter(self.ours[-1][1])
        ours.update(hedged)
        self.ours.append(
            (self.clock(), Counter({k: n for k, n in ours.items() if k[0] in self.sizes}))
        )
        await self.exchange.tell(change)

    def most_ours(self, key, is_long, since):
        first = max(place for place, (began, _) in enumerate(self.ours) if began <= since)
        return max(ours[key, is_long] for _, ours in self.ours[first:])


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

    def had_told_of_the_fill(self, time):
        known = max(index for when, index in self._acknowledgements if when <= time)
        return self.states[known][0] >= self.filled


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
    """Follows the rules that the docs give a receiver, and trusts the daemon for all else.

    It needs the last of them only if it `is_contested`: by a replica, or by a restored backup.
    """

    def __init__(self, rng, books, volatility, clock, *, sends_ids, is_contested):
        self.rng, self.books, self.volatility, self.clock = rng, books, volatility, clock
        self.sends_ids, self.is_contested = sends_ids, is_contested
        self.refusal = None  # a status and headers to answer with
        self.fills_when_refusing = False  # as when only the answer is lost
        self.faults, self.counts = [], Counter()
        self.received = {name: [] for name in books}  # each proposal's data, once
        self.is_prompt = False  # it then fills each proposal whole, and at once
        self._hedges = {name: {} for name in books}  # the orders ever proposed, by key
        self._lifted = {name: Counter() for name in books}  # by instrument and side
        self._ids, self._slices, self._sent = set(), [], Counter()
        self._keys = {}  # those that are taken, with the proposal that took each
        self._accepted = {}  # by book: the latest

    async def receive(self, request):
        body, headers = await request.text(), request.headers
        sent = datetime.fromtimestamp(int(headers["webhook-timestamp"]), UTC)
        event, identity = json.loads(body), headers["webhook-id"]
        if headers["webhook-signature"] != Webhook(SECRET).sign(identity, sent, body):
            self.faults.append("a signature is wrong")
        if not -2 < self.clock() - sent.timestamp() < 60:
            self.faults.append(f"a post is dated {self.clock() - sent.timestamp():.0f} s ago")
        data = event["data"]
        data |= {"lifts": event["type"] == "hedge.release_proposed", "came": self.clock()}
        data |= {"made": parse_time(event["timestamp"]), "ends": parse_time(data["expires_at"])}
        self.note_proposed(data, event["type"])
        if not self.refusal or self.fills_when_refusing:
            if identity not in self._ids:
                self._ids.add(identity)
                self.received[BOOKS[data["source"]]].append(data)
            if not self._is_free(data["key"]):
                self.counts["posts dropped, as their key was taken"] += 1
            elif self.clock() < data["ends"]:
                self._consider(BOOKS[data["source"]], data)
        status, headers = self.refusal or (204, {})
        return web.Response(status=status, headers=headers)

    def note_proposed(self, data, kind):
        """A hedge that is posted, or only shown, may be filled."""
        if kind == "hedge.proposed":
            hedges = self._hedges[BOOKS[data["source"]]]
            hedges[data["key"], data["expires_at"]] = _signed(data["orders"])

    def _is_free(self, key):
        """A key under which nothing was traded may be taken again, once that has expired."""
        taken = self._keys.get(key)
        return not taken or (self.clock() > taken["ends"] and not taken["share"])

    def _consider(self, name, data):
        book, last = self.books[name], self._accepted.get(name)
        if last and not self.is_contested and self._can_be_filled(book, last):
            self.faults.append(f"{name}: {data} came while {last} could be filled")
        is_sending = any(each[1] is last for each in self._slices)
        if (
            last
            and data["made"] < last["ends"] + 1
            and (is_sending or data["follows"] != last["key"])
        ):
            self.counts["proposals dropped, as another was open"] += 1
        elif name == "pushed" and self._was_slow_to_push(book, last, data):
            self.counts["proposals dropped, as the owner was slow to push"] += 1
        else:
            self._accept(name, data)

    def _was_slow_to_push(self, book, last, data):
        """In these cases the docs give the owner a deadline, and a busy machine can miss it."""
        if self.is_contested:
            return not book.had_told_of_the_fill(data["made"] - 1)
        if not (last and (last["parts"] > 1 or _shows_a_part(data, last))):
            return False
        return not book.had_told_of_the_fill(max(last["ends"] + 2, data["made"] - 1))

    def _check_release(self, name, data, unknown_since):
        """It only closes what stands as a position, and no more than is ours."""
        book = self.books[name]
        if not all(order["reduceOnly"] for order in data["orders"]):
            self.faults.append(f"{name}: a release that is not reduce-only: {data['orders']}")
        for key, size in _signed(data["orders"]).items():
            if name == "account" and self.sends_ids:
                ours = book.most_ours(key, size < 0, min(unknown_since, data["made"]))
            else:  # a fill is inferred, so any that was proposed may be taken for ours
                proposed = sum(
                    max(-o.get(key, 0) * np.sign(size), 0) for o in self._hedges[name].values()
                )
                ours = proposed - self._lifted[name][key, size > 0]
            if ours < abs(size) - 1e-6:
                self.faults.append(f"{name}: {size} of {key} is lifted, and only {ours} is ours")
            if not any(
                each.get(key, 0) / size <= -1 + 1e-6 for each in book.held_since(unknown_since)
            ):
                self.faults.append(f"{name}: {size} of {key} lifts more than is held")
        self.counts["releases accepted"] += 1

    def _accept(self, name, data):
        book = self.books[name]
        orders, positions = _signed(data["orders"]), _netted(data["positions"])
        recent = book.held_since(unknown_since := book.unknown_since())
        if data["lifts"]:
            self._check_release(name, data, unknown_since)
        elif not any(self._lowers_risk(sizes, orders) for sizes in recent):
            self.faults.append(f"{name}: {orders} would add to the risk of {book.sizes}")
        if positions not in book.held_since(np.nextafter(book.filled, np.inf)):
            self.faults.append(f"{name}: a new key for {positions}, which lacks the last fill")
        data["share"], data["parts"] = 0.0, 0
        self._keys[data["key"]] = self._accepted[name] = data
        self.counts["proposals accepted"] += 1
        shares = self.rng.choice(((1.0,), (1.0,), (0.4, 0.6), (0.5,), (0.2, 0.3), ()))
        for share in (1.0,) if self.is_prompt else shares:
            due = self.rng.choice(
                (0, 0 if self.is_prompt else self.rng.uniform(self.clock(), data["ends"]))
            )
            self._slices.append((due, data, share, unknown_since))

    async def fill_what_is_due(self):
        while due := next((each for each in self._slices if each[0] <= self.clock()), None):
            if self.clock() < due[1]["ends"]:
                await self._fill(*due[1:])
            self._slices.remove(due)

    async def _fill(self, data, share, unknown_since):
        book = self.books[name := BOOKS[data["source"]]]
        orders = rounded({key: round(share * n, 3) for key, n in _signed(data["orders"]).items()})
        if not (data["lifts"] or self._lowers_risk(book.sizes, orders)):
            if orders and book.desk_traded < unknown_since:
                self.faults.append(f"{name}: {orders} hedges {book.sizes} twice")
            self.counts["fills cancelled, as the desk had traded"] += 1
            return
        before = len(book.states)
        if name == "account":
            orders = await self._send(book, data, orders, unknown_since)
        elif orders := _reducing(orders, book.sizes) if data["lifts"] else orders:
            # With one daemon, a book may tell of a fill only long after the proposal has expired.
            may_lag = book.states[-1][0] < unknown_since and not (
                self.is_prompt or self.is_contested
            )
            await book.trade(orders, push_after=self.rng.choice((0, 25)) * may_lag)
        if orders:
            book.filled, data["share"] = book.states[before][0], data["share"] + share
            data["parts"] += 1
            self.counts["fills"] += 1
        for key, size in orders.items() if data["lifts"] else ():
            self._lifted[name][key, size > 0] += abs(size)

    async def _send(self, book, data, orders, unknown_since):
        """Each of these proposals has one order."""
        (order,) = data["orders"]
        self._sent[link := order["orderLinkId"]] += 1
        link = f"{link}{self._sent[link]}" * self.sends_ids
        for size in orders.values():
            try:
                self.counts["orders sent"] += 1
                part = order | {"qty": f"{abs(size):.3f}", "orderLinkId": link}
                return await book.send(part, lifts=data["lifts"])
            except Refused as error:
                if error.code != NOTHING_TO_REDUCE or book.desk_traded < unknown_since:
                    self.faults.append(f"{order} was refused: {error}")
                self.counts["lifts of what the desk had meanwhile closed"] += 1
        return {}

    def _can_be_filled(self, book, data):
        """Until it expires, has been filled, or the true book has shown each order whole."""
        then, orders = _netted(data["positions"]), _signed(data["orders"])
        return (
            self.clock() < data["ends"]
            and data["share"] < 0.9
            and not any(
                all((sizes.get(k, 0) - then.get(k, 0)) / size >= 0.9 for k, size in orders.items())
                for sizes in book.held_since(data["came"])
            )
        )

    def _lowers_risk(self, sizes, orders):
        return self.volatility.of(sizes, orders) < self.volatility.of(sizes)


def _shows_a_part(data, last):
    """Whether the positions have moved by a tenth of the last order, whoever made that trade."""
    now, then = _netted(data["positions"]), _netted(last["positions"])
    orders = _signed(last["orders"])
    return any((now.get(k, 0) - then.get(k, 0)) / size > 0.1 for k, size in orders.items())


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
