"""Our equity and margin against Bybit's own, and what they are worked out from."""

import asyncio
from collections.abc import Mapping, Sequence

from tailwatch.books.book import Book
from tailwatch.books.margin.model import MarginModel
from tailwatch.books.margin.rows import position_marks
from tailwatch.core.contracts import Contract
from tailwatch.core.wording import counted, dollars, some_of
from tailwatch.doctor.findings import REPORT_IT, Fault, Section
from tailwatch.doctor.probe import Probe
from tailwatch.market.margin_tiers import COLLATERAL, Tiers
from tailwatch.report.margins import LARGE_GAP_DOLLARS, LARGE_GAP_SHARE
from tailwatch_engine.core.missing import Cause
from tailwatch_engine.core.numeric import Floats, floats
from tailwatch_engine.margin.accounts import IsolatedMargin, MarginAccount, PortfolioMargin

# A smaller difference than the daemon alerts on is still worth a warning, if it is this share of
# Bybit's figure.
_EQUITY_DRIFTS, _MAINTENANCE_DRIFTS = 0.005, 0.1
_DIFFERS = (
    "Open orders take margin that is not modelled, and a fast market parts Bybit's replies. If "
    f"neither is the cause, our formulas are out. {REPORT_IT}"
)


async def read_tiers(
    probe: Probe, books: Sequence[Book], listed: Sequence[str], section: Section
) -> Tiers:
    """Of collateral, and of the `listed` contracts that a book with equity holds."""
    margined = [book for book in books if book.equity is not None]
    if not margined:
        return Tiers()
    held = {key for book in margined for key in book.keys}
    keys = [key for key in listed if key in held and Contract.of(key).category != "option"]
    coins, read = await asyncio.gather(
        probe.ask(probe.rest.collateral_tiers), probe.ask_each(probe.rest.risk_tiers, keys)
    )
    faults = {k: v for k, v in {**read, COLLATERAL: coins}.items() if isinstance(v, Fault)}
    if faults:
        lost = f"those of {some_of(list(faults))} are unknown"
        section.fault("margin tiers", next(iter(faults.values())), costs_only=lost)
    else:
        section.ok("margin tiers", f"read for collateral and {counted(len(keys), 'contract')}")
    return Tiers(
        {key: each for key, each in read.items() if not isinstance(each, Fault)},
        {} if isinstance(coins, Fault) else coins,
        dict.fromkeys(held - set(listed), "it is not listed")
        | {key: fault.detail for key, fault in faults.items()},
    )


async def check_order_books(probe: Probe, keys: Sequence[str], section: Section) -> None:
    books = await probe.ask_each(probe.rest.order_book, keys)
    if faults := {key: each for key, each in books.items() if isinstance(each, Fault)}:
        lost = f"the cost to close {some_of(list(faults))} is unknown"
        section.fault("order books", next(iter(faults.values())), costs_only=lost)
    elif keys:
        section.ok("order books", f"read for {counted(len(keys), 'contract')}")


def check_margin(
    book: Book, model: MarginModel, prices: Mapping[str, float], section: Section
) -> None:
    """`prices` are the latest, for whatever the book itself has no mark for."""
    if not (account := model.account):
        assert model.missing
        if model.missing.cause == Cause.LOADING:
            section.skip("margin", model.missing.detail.removesuffix(" yet"))
        else:
            detail = f"there will be no margin figures: {model.missing.detail}"
            section.warn("margin", detail, "Mend what is said of the account above.")
        return
    marks = _marks(book, account, prices)
    margins = account.at(marks)
    balance, needed = float(margins.balance[0]), float(margins.maintenance[0])
    if not book.account:
        detail = f"it needs {dollars(needed)} of a margin balance of {dollars(balance)}"
        if needed < balance:
            section.ok("margin", detail)
        else:
            section.warn("margin", f"{detail}, so it counts as liquidated", "Check equity_usd.")
        return
    assert book.equity is not None
    ours = float(account.equity(marks)[0])
    _compare("equity", ours, book.equity, abs(book.equity), _EQUITY_DRIFTS, section)
    if model.doubt:
        section.fail("Bybit's figures", model.doubt, _DIFFERS)
    if (named := book.terms.margin_mode) and not isinstance(account, named):
        detail = f"the account is under {named.MODE} margin, but its wallet reads as {account.MODE}"
        section.fail("margin", detail, REPORT_IT)
    elif isinstance(account, PortfolioMargin):
        remedy = "Nothing can be done: Bybit does not publish all of that mode's rules."
        section.warn("margin", f"it is approximate: {model.caveats[0]}", remedy)
    elif model.gap is None:
        why = next(iter(model.caveats), "Bybit does not give each position's own")
        section.warn(
            "margin", f"ours cannot be compared: {why}", "Mend what is said of that above."
        )
    elif isinstance(account, IsolatedMargin):
        detail = f"the positions' maintenance margins differ from ours by {dollars(abs(model.gap))}"
        if abs(model.gap) > max(LARGE_GAP_SHARE * balance, LARGE_GAP_DOLLARS):
            section.fail("maintenance margin", detail, _DIFFERS)
        else:
            section.ok("maintenance margin", detail)
    else:
        wallet = book.account.statement.wallets[0]
        assert wallet.margin_balance is not None
        assert wallet.maintenance is not None
        balance, needed = wallet.margin_balance, wallet.maintenance
        for name, theirs, offset, drifts in (
            ("margin balance", balance, account.balance_offset + model.haircut, _EQUITY_DRIFTS),
            ("maintenance margin", needed, account.maintenance_offset, _MAINTENANCE_DRIFTS),
        ):
            _compare(name, theirs - offset, theirs, abs(balance), drifts, section)


def _marks(book: Book, account: MarginAccount, prices: Mapping[str, float]) -> dict[str, Floats]:
    """Bybit's own, where its statement has them."""
    coins = {coin.symbol: coin.price for coin in account.coins if coin.symbol}
    known = {key: floats([price]) for key, price in {**prices, **coins, **book.marks}.items()}
    return known | position_marks(book.account.positions if book.account else ())


def _compare(
    name: str, ours: float, theirs: float, balance: float, drifts: float, section: Section
) -> None:
    gap, detail = abs(ours - theirs), f"ours is {dollars(ours)}, and Bybit's {dollars(theirs)}"
    if not gap <= max(LARGE_GAP_SHARE * balance, LARGE_GAP_DOLLARS):
        section.fail(name, detail, _DIFFERS)
    elif gap > max(drifts * abs(theirs), LARGE_GAP_DOLLARS):
        section.warn(name, detail, _DIFFERS)
    else:
        section.ok(name, detail)
