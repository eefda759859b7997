"""The margin of a book whose owner states its equity. It is taken to be cross-margined."""

import math
from collections.abc import Collection
from dataclasses import replace

from tailwatch.books.margin.builder import HoldingBuilder
from tailwatch.books.margin.model import MarginModel
from tailwatch_engine.core.missing import Cause, Missing
from tailwatch_engine.core.numeric import floats
from tailwatch_engine.margin.accounts import CrossMargin
from tailwatch_engine.margin.holdings import FuturesPosition


def stated_margin(builder: HoldingBuilder, tradable: Collection[str]) -> MarginModel:
    """Its USDT is whatever makes up its equity. A stated maintenance margin is its anchor."""
    book, stated = builder.book, builder.book.maintenance_margin
    assert book.equity is not None
    if unmarked := [key for key in book.keys if key not in book.marks]:
        return MarginModel(missing=Missing(Cause.LOADING, f"{unmarked[0]} has no price yet"))
    held: list[FuturesPosition] = []
    balances: dict[str, float] = {}
    options = [each for key, size in book.sizes.items() if (each := builder.option(key, size))]
    for holding in (each for each in book.holdings if each.size and not each.contract.option):
        key = holding.key
        if holding.contract.category == "spot":
            coin = holding.contract.wallet_coin
            balances[coin] = balances.get(coin, 0.0) + holding.size
        else:
            entry = holding.entry_price or book.marks[key]
            held.append(builder.contract(key, holding.size, entry, math.inf))
    coins = {name: builder.coin(name, n, counts=True) for name, n in balances.items()}
    if builder.stand_ins and stated is None:
        return MarginModel(missing=Missing(Cause.LOADING, next(iter(builder.stand_ins))))
    contracts = builder.tradable(_netted(held), tradable)
    account = CrossMargin(
        coins=builder.priced(coins, contracts, tradable),
        contracts=contracts,
        options=tuple(options),
    )
    known = {**builder.indices, **book.marks}
    marks = {symbol: floats([known.get(symbol, 1.0)]) for symbol in account.symbols}
    account = account.credited("USDT", book.equity - float(account.equity(marks)[0]))
    if stated is not None:
        offset = stated - float(account.at(marks).maintenance[0])
        account = replace(account, maintenance_offset=offset, initial_offset=offset)
    return MarginModel(account, caveats=builder.caveats)


def _netted(contracts: list[FuturesPosition]) -> list[FuturesPosition]:
    """Several rows in one contract are one position, whose whole value decides its tier."""
    found: dict[str, FuturesPosition] = {}
    for each in contracts:
        if earlier := found.get(each.symbol):
            found[each.symbol] = earlier.traded(each.size, each.entry)[0]
        else:
            found[each.symbol] = each
    return list(found.values())
