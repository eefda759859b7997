"""What has been paid into an account and out of it, held against its balances."""

from collections import defaultdict
from collections.abc import Iterable, Mapping

from msgspec import Struct, structs

from tailwatch.books.book import Book
from tailwatch.core.account_data import CashFlow, CashLog
from tailwatch.core.contracts import Contract
from tailwatch.market.instruments import DOLLARS
from tailwatch_engine.core.errors import InputError


class CashTotals(Struct, frozen=True):
    """In dollars, of the log's rows until a time in milliseconds. Fees and funding are today's."""

    until: int = 0
    transfers: float = 0.0
    fees: float = 0.0
    funding: float = 0.0

    def plus(self, rows: Iterable[tuple[CashFlow, float]], today: int) -> "CashTotals":
        """Each row comes with its coin's price. `today` began at this time."""
        transfers, fees, funding = self.transfers, self.fees, self.funding
        for row, price in rows:
            transfers += row.change * price * row.is_transfer
            fees += row.fee * price * (row.time >= today)
            funding += row.funding * price * (row.time >= today)
        return CashTotals(self.until, transfers, fees, funding)


class TransferWatch:
    """A wallet and its log change at different moments. Until both have, a deposit is no profit."""

    def __init__(self) -> None:
        self._final = defaultdict[str, float](float)  # by coin, the changes of the final rows
        self._offsets: dict[str, float] | None = None  # balance less all changes, when they agreed
        self._apart_since: int | None = None
        self._prices: dict[CashFlow, float] = {}  # when each row was first seen

    def add(
        self, totals: CashTotals, book: Book, prices: Mapping[str, float], today: int
    ) -> tuple[CashTotals, CashTotals]:
        """The totals of the rows that are final, and of all. Raises `InputError` with no price."""
        log, coins = book.cash_log, _coin_prices(book, prices)
        rows = [row for row in log.rows if row.time > totals.until]
        for row in (r for r in rows if r not in self._prices and r.coin not in coins):
            if row.is_transfer:
                raise InputError(f"{row.coin} was transferred, and has no price")
        self._prices = {row: self._prices.get(row) or coins.get(row.coin, 0.0) for row in rows}
        final = [(row, self._prices[row]) for row in rows if row.time <= log.final]
        recent = [(row, self._prices[row]) for row in rows if row.time > log.final]
        for row, _ in final:
            self._final[row.coin] += row.change
        totals = structs.replace(totals.plus(final, today), until=max(totals.until, log.final))
        return totals, totals.plus(recent, today)

    def unexplained(self, book: Book, prices: Mapping[str, float], now: int, least: float) -> float:
        """The dollars by which the balances have changed beyond the log, since they last agreed.

        What the log has still not shown once it is final, it never will, and that is forgotten.
        """
        log, coins = book.cash_log, _coin_prices(book, prices)
        offsets = {coin.name: coin.held for coin in book.account.coins} if book.account else {}
        for coin, change in (*self._final.items(), *_recent(log)):
            offsets[coin] = offsets.get(coin, 0.0) - change
        if self._offsets is None or log.final > (self._apart_since or log.final):
            self._offsets, self._apart_since = offsets, None
        apart = sum(
            price * (offsets.get(coin, 0.0) - self._offsets.get(coin, 0.0))
            for coin, price in coins.items()
        )
        self._apart_since = (self._apart_since or now) if abs(apart) > least else None
        return apart


def _recent(log: CashLog) -> list[tuple[str, float]]:
    return [(row.coin, row.change) for row in log.rows if row.time > log.final]


def _coin_prices(book: Book, prices: Mapping[str, float]) -> dict[str, float]:
    """The market's, and then Bybit's for a coin that no market of ours prices."""
    found = dict.fromkeys(DOLLARS, 1.0)
    found |= {c.name: c.price for c in (book.account.coins if book.account else ()) if c.price}
    named = {*found, *(row.coin for row in book.cash_log.rows)}
    keys = {coin: Contract(f"{coin}USDT", "spot").key for coin in named}
    return found | {coin: prices[key] for coin, key in keys.items() if key in prices}
