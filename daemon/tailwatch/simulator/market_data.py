"""The simulated exchange's public replies on margin tiers, price limits and order books."""

from collections.abc import Callable, Collection, Mapping

from tailwatch.simulator.listing import Refused, base_coin
from tailwatch.simulator.margin import LOAN_RATE, Rules, by_slices, most_leverage
from tailwatch.simulator.options import terms_of

# Each side of an order book has this many levels, this far apart, each of this many dollars.
LEVELS, LEVEL_SPACING, LEVEL_DOLLARS = 200, 1e-4, 50_000.0
_OPTION_SPACING, _OPTION_LEVEL_COINS = 0.02, 10.0
# How far from the price an order may be: on spot in the largest coins, and elsewhere.
_NARROW_BAND, _BAND, _LARGEST_COINS = 0.005, 0.02, ("BTC", "ETH", "SOL")


class MarketData:
    def __init__(
        self,
        symbols: Collection[str],
        rules: Rules,
        price: Callable[[str], float],
        now: Callable[[], float],
    ) -> None:
        self._symbols, self._rules, self._price, self._now = symbols, rules, price, now

    def risk_limits(self, query: Mapping[str, str]) -> object:
        symbol = self._listed(query)
        ladder = self._rules.risk_limit(symbol)
        rows = [
            {
                "id": number,
                "symbol": symbol,
                "riskLimitValue": str(end),
                "maintenanceMargin": str(rate),
                "initialMargin": str(2 * rate),
                "isLowestRisk": int(number == 1),
                "maxLeverage": f"{most_leverage(rate):.2f}",
                "mmDeduction": f"{end * rate - by_slices(ladder, end):.8f}" if number > 1 else "",
            }
            for number, (end, rate) in enumerate(ladder, 1)
        ]
        return {"category": query.get("category"), "list": rows, "nextPageCursor": ""}

    def collateral(self, query: Mapping[str, str]) -> object:
        rows = []
        for coin in self._coins:
            ladder = self._rules.collateral_of(coin)
            ends = ["0", *(str(end) for end, _ in ladder[:-1]), ""]
            ratios = [
                {"minQty": start, "maxQty": end, "collateralRatio": str(ratio)}
                for start, end, (_, ratio) in zip(ends, ends[1:], ladder, strict=False)
            ]
            rows.append({"currency": coin, "collateralRatioList": ratios})
        return {"list": rows}

    def loan_tiers(self, query: Mapping[str, str]) -> object:
        tiers = [{"tier": "1", "borrowLimit": "1000000000", "positionMMR": str(LOAN_RATE)}]
        return {"list": [{"currency": c, "positionTiersRatioList": tiers} for c in self._coins]}

    def price_limit(self, query: Mapping[str, str]) -> object:
        symbol, category = self._listed(query), query.get("category", "linear")
        if category not in ("linear", "inverse", "spot"):
            raise Refused(10001, "params error: Illegal category")
        low, high = (f"{edge:.8f}" for edge in self.band(symbol, category))
        return {
            "symbol": symbol,
            "buyLmt": high,
            "sellLmt": low,
            "ts": str(int(self._now() * 1000)),
        }

    def band(self, symbol: str, category: str) -> tuple[float, float]:
        """The lowest price of a sale, and the highest of a purchase."""
        is_narrow = category == "spot" and base_coin(symbol) in _LARGEST_COINS
        price, share = self._price(symbol), _NARROW_BAND if is_narrow else _BAND
        return round(price * (1 - share), 8), round(price * (1 + share), 8)

    def order_book(self, query: Mapping[str, str]) -> object:
        symbol, category = query.get("symbol", ""), query.get("category", "")
        count = int(query.get("limit", 1 if category in ("spot", "option") else 25))
        asks, bids = (
            [list(map(str, level)) for level in self.levels(symbol, category, side)[:count]]
            for side in (1, -1)
        )
        return {"s": symbol, "a": asks, "b": bids, "ts": int(self._now() * 1000), "u": 1, "seq": 1}

    def levels(self, symbol: str, category: str, side: int) -> list[tuple[float, float]]:
        """Price and size, best first: the asks for a `side` of 1, and the bids for −1."""
        if not (price := self._price(self._listed({"symbol": symbol}))):
            return []
        size, count = LEVEL_DOLLARS / (1 if category == "inverse" else price), LEVELS
        spacing = self._spacing(symbol, category)
        if category == "option":
            size, count = _OPTION_LEVEL_COINS, 25
        offsets = (spacing * (step + 0.5) for step in range(count))
        return [(price * (1 + side * offset), size) for offset in offsets if offset < 1]

    def _spacing(self, symbol: str, category: str) -> float:
        return _OPTION_SPACING if category == "option" else LEVEL_SPACING

    @property
    def _coins(self) -> list[str]:
        return sorted({*self._rules.collateral, *map(base_coin, self._symbols)})

    def _listed(self, query: Mapping[str, str]) -> str:
        symbol = query.get("symbol", "")
        if symbol not in self._symbols and not (terms_of(symbol) and self._price(symbol)):
            raise Refused(10001, "params error: symbol invalid")
        return symbol
