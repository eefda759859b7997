"""Gives each holding its tiers and rates, or a stand-in with a caveat."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

from tailwatch.books.book import Book
from tailwatch.core.contracts import Contract
from tailwatch.market.instruments import DOLLARS
from tailwatch.market.margin_tiers import COLLATERAL, Tiers
from tailwatch_engine.core.black import implied_volatility
from tailwatch_engine.core.times import YEAR
from tailwatch_engine.margin.holdings import LOAN_RATE, Coin, FuturesPosition, OptionPosition
from tailwatch_engine.margin.tiers import CollateralTiers, RiskTiers

# An anchor gives the level of maintenance margin, so this rate decides only how it changes.
_STAND_IN_RATE = 0.01
_STAND_IN_VOLATILITY = 0.5  # for an option whose mark has no time value
_USUAL_LEVERAGE = 10.0  # Bybit's, for a contract that the account has never set one for


class HoldingBuilder:
    def __init__(self, book: Book, tiers: Tiers, indices: Mapping[str, float]) -> None:
        """`indices` are the present prices of its options' underlyings."""
        self.book, self._tiers, self.indices = book, tiers, indices
        self.stand_ins: dict[str, None] = {}  # why each was needed, in order
        self._notes: dict[str, None] = {}

    @property
    def caveats(self) -> tuple[str, ...]:
        return (*self.stand_ins, *self._notes)

    def contract(
        self, key: str, size: float, entry: float, leverage: float | None
    ) -> FuturesPosition:
        contract = Contract.of(key)
        tiers, fault = self._tiers.risk.get(key), self._tiers.faults.get(key)
        if size and not tiers:
            self.stand_ins[f"the risk limits of {key} {_unknown(fault)}"] = None
        elif size and fault:
            self._notes[f"the stored risk limits of {key} cannot be renewed: {fault}"] = None
        return FuturesPosition(
            key,
            size,
            entry,
            tiers or RiskTiers.flat(_STAND_IN_RATE),
            contract.settlement_coin,
            contract.unit,
            leverage or _USUAL_LEVERAGE,
            self.book.taker_fee(key),
            contract.coin,
            has_tiers=bool(tiers),
        )

    def option(
        self, key: str, size: float, mark: float = 0.0, time: float = 0.0
    ) -> OptionPosition | None:
        """None if its name says nothing. Given its `mark` at a `time`, it can be repriced."""
        if not ((option := Contract.of(key).option) and option.underlying in self.indices):
            return None
        strike, years, side = option.strike, (option.expiry - time) / YEAR, option.side
        volatility = mark and implied_volatility(
            mark, self.indices[option.underlying], strike, years, side
        )
        terms = (strike, years, volatility or _STAND_IN_VOLATILITY, side) if time else None
        fee = self.book.taker_fee(key)
        return OptionPosition(key, size, option.underlying, option.settles, option.coin, fee, terms)

    def has_collateral_tiers(self, name: str) -> bool:
        return bool(self._tiers.collateral) or name in DOLLARS

    def coin(
        self,
        name: str,
        balance: float,
        *,
        counts: bool,
        stand_in: float = 1.0,
        borrowed: float = 0.0,
    ) -> Coin:
        """`stand_in` is its collateral ratio while Bybit's list is unknown."""
        listed, fault = self._tiers.collateral, self._tiers.faults.get(COLLATERAL)
        tiers = listed.get(
            name, CollateralTiers.flat(1.0) if name in DOLLARS else CollateralTiers()
        )
        if not self.has_collateral_tiers(name):
            tiers = CollateralTiers.flat(stand_in)
            if counts and balance > 0:
                self.stand_ins[f"the collateral ratios {_unknown(fault)}"] = None
        elif fault and counts and balance > 0 and name not in DOLLARS:
            self._notes[f"the stored collateral ratios cannot be renewed: {fault}"] = None
        terms = self.book.terms
        if (balance < 0 or borrowed) and terms.loan_fault and name not in terms.loan_rates:
            self._notes[f"loans are margined at {LOAN_RATE:.0%}: {terms.loan_fault}"] = None
        return Coin(
            name,
            balance,
            tiers if counts else CollateralTiers(),
            loan_rate=terms.loan_rates.get(name, LOAN_RATE),
            borrowed=borrowed,
        )

    def tradable(
        self, held: Iterable[FuturesPosition], keys: Iterable[str]
    ) -> tuple[FuturesPosition, ...]:
        """Those held, and one of no size for each other contract among `keys`."""
        contracts = list(held)
        wanted = {key for key in keys if Contract.of(key).is_future}
        new = sorted(wanted - {each.symbol for each in contracts})
        return (*contracts, *(self.contract(key, 0.0, 1.0, None) for key in new))

    def priced(
        self, coins: Mapping[str, Coin], contracts: Iterable[FuturesPosition], keys: Iterable[str]
    ) -> tuple[Coin, ...]:
        """The coins, with the symbols that price them, and any other that a trade may bring.

        A coin that only settles an inverse contract follows that contract's mark.
        """
        held = set(self.book.factors)
        spot = sorted(
            (k for k in {*keys, *held} if Contract.of(k).category == "spot"), key=held.__contains__
        )
        symbols = {Contract.of(key).wallet_coin: key for key in spot}
        for each in (each for each in contracts if each.settles == each.coin):
            known = symbols.get(each.settles)
            if not known or (each.size and known not in held):
                symbols[each.settles] = each.symbol
        found = []
        for name in dict.fromkeys([*coins, *symbols, "USDT", "USDC"]):
            coin, symbol = coins.get(name) or self.coin(name, 0.0, counts=True), symbols.get(name)
            # What the book leaves out is in no scenario, and keeps the price that it has.
            left_out = symbol not in held and (coin.balance or coin.borrowed or name == "USDT")
            found.append(coin if left_out else replace(coin, symbol=symbol))
        return tuple(found)


def _unknown(fault: str | None) -> str:
    return f"are unknown: {fault}" if fault else "are being fetched"
