"""An account that does whatever its margin mode allows, and a judge of what is shown of it.

It holds only BTC, so that a fall of BTC decides its whole loss.
"""

import itertools
import math
from dataclasses import dataclass

from tailwatch.simulator.account import AccountChoices
from tailwatch.simulator.ledger import Fill
from tailwatch.simulator.listing import FUNDING_CAP
from tailwatch.simulator.margin import OpenOrder
from tailwatch.simulator.options import expiries, option_name
from tailwatch.simulator.synthetic import START
from tailwatch_engine.core.times import DAY
from tests.support.accounts import rounded, sizes_in

CROSS, ISOLATED, PORTFOLIO = MODES = ("REGULAR_MARGIN", "ISOLATED_MARGIN", "PORTFOLIO_MARGIN")
EXPIRY = expiries(START - DAY)[0]  # a USDC session ends then too
PERPETUAL, IN_USDC, FUTURE = "BTCUSDT", "BTCPERP", "BTCUSDT-9JAN40"
EXPIRING, PUT, CALL = (
    option_name("BTC", EXPIRY + days * DAY, strike, side)
    for days, strike, side in ((0, 95_000, "P"), (18, 88_000, "P"), (32, 95_000, "C"))
)
CRASH = -0.15
# In that crash the daemon's model moves implied volatility, somewhere between these shares of it.
_VOLATILITY_SHOCKS = (0.0, 0.6)
# An option that expires within the scenario's horizon meets only a part of the fall.
_CASES = list(itertools.product(_VOLATILITY_SHOCKS, (0.0, CRASH)))
_TOLERANCE = 0.02


@dataclass(frozen=True)
class Truth:
    """The ledger at one moment."""

    time: float
    mode: str
    sizes: dict  # of all but options and cash
    options: list
    equity: float
    rate: float
    losses: tuple  # the least and the most, in the crash
    gross: float  # dollars of perpetuals
    funding: float


class MarginTrader:
    """Each of its `KINDS` is a method, with the modes that allow it."""

    KINDS = {  # noqa: RUF012
        "resize": MODES,
        "settle_session": MODES,
        "rest_orders": MODES,
        "be_closed_by_force": MODES,
        "change_mode": MODES,
        "trade_both_legs": (CROSS, ISOLATED),
        "borrow": (CROSS, PORTFOLIO),
        "add_margin": (ISOLATED,),
    }

    def __init__(self, exchange, name, home, rng, counts):
        self.exchange, self.name, self.home, self.rng = exchange, name, home, rng
        self.account, self.counts = exchange.open_account(name), counts
        self.account.coins |= {"USDT": 150_000, "USDC": 60_000, "BTC": 0.5}
        self.account.margin.not_collateral = {"ETH"}
        self.account.margin.leverages = dict.fromkeys((PERPETUAL, IN_USDC, FUTURE), 8)
        self.truths, self.history, self._expiring = [], [], []

    async def open(self):
        """Far from the market's price, so that there is much for a session to settle."""
        price = self.account.price(PERPETUAL) * self.rng.choice((0.93, 1.05))
        await self._trade(*(Fill("linear", s, self._size(), 0, price) for s in (IN_USDC, FUTURE)))
        await self._enter(self.home)

    async def act(self, kind=None):
        """Any that its mode allows. For a given one it changes mode if it must."""
        kind = kind or self.rng.choice([k for k, modes in self.KINDS.items() if self.mode in modes])
        if self.mode not in self.KINDS[kind]:
            await self._enter(self.KINDS[kind][0])
        self.counts[kind] += 1
        self.history.append((self.account.now(), kind))
        await getattr(self, kind)()

    async def calm_down(self):
        await self._choose(statuses={slot[1]: "Normal" for slot in self.account.contracts})
        await self._enter(self.home)

    @property
    def mode(self):
        return self.account.margin.mode

    async def resize(self):
        slot, held = self.rng.choice([*(self.account.contracts | self.account.options).items()])
        change = math.copysign(self._size(), held.size) - held.size
        await self._trade(Fill(*slot[:2], round(change, 2), slot[2]))

    async def settle_session(self):
        await self._tell(self.account.settle_session())

    async def rest_orders(self):
        btc, eth = (0.9 * self.account.price(symbol) for symbol in (PERPETUAL, "ETHUSDT"))
        orders = (
            OpenOrder("spot", "ETHUSDT", "Buy", self.rng.uniform(10_000, 40_000) / eth, eth),
            OpenOrder("linear", PERPETUAL, "Buy", self._size(), btc),
        )
        await self._choose(orders=self.rng.sample(orders, self.rng.choice((0, 1, 2, 2))))

    async def be_closed_by_force(self):
        """Its status ends with the next trade in it."""
        await self._choose(statuses={IN_USDC: self.rng.choice(("Liq", "Adl"))})

    async def change_mode(self):
        await self._enter(self.rng.choice([mode for mode in MODES if mode != self.mode]))

    async def trade_both_legs(self):
        await self._hold_perpetual({1: self._size(), 2: -self._size()})

    async def borrow(self):
        dollars, price = self.rng.choice((0, 40_000, 150_000)), self.account.price(PERPETUAL)
        await self._choose(loans=self.rng.choice(({"USDT": dollars}, {"BTC": dollars / price})))

    async def add_margin(self):
        await self._choose(
            added_margin={IN_USDC: self.rng.uniform(0, 15_000)},
            auto_add_margin=self.rng.choice((set(), {IN_USDC})),
        )

    async def _enter(self, mode):
        """First give up what Bybit does not allow in it."""
        account, options = self.account, self.account.options
        if mode == ISOLATED:
            await self._trade(*(Fill(*slot[:2], -held.size) for slot, held in options.items()))
            await self._choose(loans=dict.fromkeys(account.loans, 0))
        if mode == PORTFOLIO or not account.hedge_mode:
            await self._hold_perpetual({0: self.rng.choice((1, -1)) * self._size()})
        if mode != self.mode:
            await self._choose(margin_mode=mode)
        if mode != ISOLATED and not options:
            sizes = {PUT: -2 - self._size(), CALL: self._size(), EXPIRING: self._size()}
            quoted = filter(self.exchange.options.quotes, sizes)
            await self._trade(*(Fill("option", name, round(sizes[name], 2)) for name in quoted))

    async def _hold_perpetual(self, legs):
        held = {
            slot[2]: h.size for slot, h in self.account.contracts.items() if slot[1] == PERPETUAL
        }
        self.account.hedge_mode = 0 not in legs
        changes = {leg: legs.get(leg, 0) - held.get(leg, 0) for leg in held | legs}
        await self._trade(*(Fill("linear", PERPETUAL, n, leg) for leg, n in changes.items()))

    def _size(self):
        return round(self.rng.uniform(1, 3), 2)

    async def _trade(self, *fills):
        if fills:
            await self._tell(self.account.trade(fills))

    async def _choose(self, **choices):
        await self._tell(self.account.choose(AccountChoices(**choices)))

    async def _tell(self, change):
        self.note_truth()
        await self.exchange.tell(change, self.account)

    def note_truth(self):
        account, margin = self.account, self.account.margin
        held = [slot[1] for slot in account.contracts | account.options]
        for symbol, kind in ((FUTURE, "futures delivered"), (EXPIRING, "options delivered")):
            if symbol in self._expiring and symbol not in held and account.now() >= EXPIRY:
                self.counts[kind] += 1
        self._expiring, price = held, account.price(PERPETUAL)
        perpetuals = [h.size * price for s, h in account.contracts.items() if s[1] != FUTURE]
        coins = margin.coins(account)
        self.truths.append(
            Truth(
                account.now(),
                self.mode,
                {k: n for k, n in sizes_in(account).items() if not k.startswith("option:")},
                sorted(f"option:{slot[1]}" for slot in account.options),
                sum(each.equity * margin.index(coin) for coin, each in coins.items()),
                margin.rate(account),
                self._losses(price),
                sum(map(abs, perpetuals)),
                3e-4 * sum(perpetuals),
            )
        )

    def _losses(self, price):
        """An isolated position loses only its margin, unless it adds more or has a second leg."""
        losses, beyond_margin = [self._loss(price, *case) for case in _CASES], 0.0
        for slot, held in self.account.contracts.items() if self.mode == ISOLATED else ():
            left = self.account.margin.posted(slot, held) + held.size * (price - held.basis)
            beyond_margin += max(-held.size * price * CRASH - left, 0)
        return min(losses) - beyond_margin, max(losses)

    def _loss(self, price, shock, fall_by_expiry):
        coins = self.account.coins["BTC"] + sum(h.size for h in self.account.contracts.values())
        gain = coins * price * CRASH
        for (_, symbol, _), held in self.account.options.items():
            if quote := self.exchange.options.quote(symbol):
                fall = fall_by_expiry if symbol == EXPIRING else CRASH
                gain += held.size * (quote.value(fall, shock) - quote.value())
        return -gain

    def judge(self, document, since):
        """Raises AssertionError if a figure that is shown as sure was true at no time `since`."""
        if not (shown := Shown.of(document, self.name)):
            return
        first = max((n for n, each in enumerate(self.truths) if each.time <= since), default=0)
        truths = self.truths[first:]
        nearest = min(reversed(truths), key=lambda truth: len(shown.errors(truth)))
        assert not shown.errors(nearest), (
            f"{self.name}: {shown.errors(nearest)}\n{shown}\n{nearest}"
        )
        self.counts[f"sure figures checked: {nearest.mode}"] += shown.rate is not None
        if shown.loss is not None:
            # Stress has a time of its own, so it may be of an earlier state than the rest.
            assert any(map(shown.has_loss_of, truths)), f"{self.name}: loss\n{shown}\n{nearest}"
            self.counts["option books' stress checked"] += bool(shown.options)

    def is_sure_and_right(self, document):
        """With no fault every figure is there, and funding is exact too."""
        shown, truth = Shown.of(document, self.name), self.truths[-1]
        return bool(
            shown
            and None not in vars(shown).values()
            and not shown.errors(truth)
            and shown.has_loss_of(truth)
            and abs(shown.funding - truth.funding) <= _TOLERANCE * 3e-4 * truth.gross
        )


@dataclass(frozen=True)
class Shown:
    """An account's figures. One that is None is absent, and the document says why."""

    sizes: dict
    options: list
    equity: float | None
    rate: float | None
    loss: float | None
    funding: float | None

    @classmethod
    def of(cls, document, name):
        """None while it has no figures, or they are in doubt."""
        if not document:
            return None
        book, (crash,) = document["books"][name], document["scenarios"]
        (entry,) = (each for each in document["portfolios"] if each["portfolio"] == name)
        if book["unsure"] or entry["missing"] or entry["in_doubt"]:
            return None
        margin, loss = book["margin"], crash["losses"].get(name)
        for figure in ("margin", "funding"):
            assert margin[figure] is not None or margin["unknown"].get(figure), (figure, margin)
        is_awaited = any(why.startswith(f"{name}, ") for why in document["not_ready"])
        assert loss or crash["missing"] or entry["stress_missing"] or is_awaited, crash
        return cls(
            _linear_sizes(document, entry, book),
            sorted(key for key in entry["risk"][0]["contributions"] if key.startswith("option:")),
            book["equity_usd"],
            margin["margin"] and margin["margin"]["rate"],
            loss and loss["median"],
            margin["funding"],
        )

    def has_loss_of(self, truth):
        slack = _TOLERANCE * truth.equity
        return min(truth.losses) - slack <= self.loss <= max(truth.losses) + slack

    def errors(self, truth):
        """The names of the other figures that are not those of this state of the ledger."""
        slack = _TOLERANCE / 4 * truth.equity
        bounds = {
            "equity": (truth.equity - slack, truth.equity + slack),
            "rate": (truth.rate * (1 - _TOLERANCE), truth.rate * (1 + _TOLERANCE)),
            # Nothing can show that a rate within the cap is wrong.
            "funding": (-3 * FUNDING_CAP * truth.gross, 3 * FUNDING_CAP * truth.gross),
        }
        wrong = [
            name
            for name, within in bounds.items()
            if (value := getattr(self, name)) is not None and not within[0] <= value <= within[1]
        ]
        return wrong + ["positions"] * ((self.sizes, self.options) != (truth.sizes, truth.options))


def sizes_shown(document, entry):
    proxied = {key: each["price"] for key, each in entry["proxied"].items()}
    prices = document["horizons"][0]["prices"] | proxied
    return rounded({key: dollars / prices[key] for key, dollars in entry["exposures"].items()})


def _linear_sizes(document, entry, book):
    """Each is traded in steps of 0.01. The perpetual's exposure holds the options' delta too."""
    dollars = {key: usd for key, usd in entry["exposures"].items() if "USDC" not in key}
    if greeks := book["greeks"].get("BTC"):
        others = sum(usd for key, usd in dollars.items() if key != PERPETUAL)
        dollars[PERPETUAL] = greeks["linear_delta"] - others
    sizes = sizes_shown(document, entry | {"exposures": dollars})
    return rounded({key: round(size, 2) for key, size in sizes.items()})
