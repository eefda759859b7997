"""Every book's margin model, made again only when something that it rests on has changed."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import partial

from tailwatch.books.book import Book
from tailwatch.books.margin.account import account_margin
from tailwatch.books.margin.builder import HoldingBuilder
from tailwatch.books.margin.model import MarginModel
from tailwatch.books.margin.stated import stated_margin
from tailwatch.books.versions import Versions
from tailwatch.core.contracts import Contract
from tailwatch.market.margin_tiers import COLLATERAL, Tiers, TierSync
from tailwatch_engine.core.guard import attempt
from tailwatch_engine.core.missing import Cause, Missing


class MarginModels:
    def __init__(self, sync: TierSync) -> None:
        self._sync = sync
        self._versions = Versions[Book]()

    def tiers(self, books: Mapping[str, Book], modelled: Collection[str]) -> Tiers:
        """Those known now. `modelled` symbols' are fetched too, for what-ifs and hedges."""
        margined = [b for b in books.values() if b.equity is not None or b.source == "account"]
        keys = [*(key for book in margined for key in book.keys), *(modelled if margined else ())]
        contracts = [key for key in keys if Contract.of(key).is_future]
        self._sync.want([COLLATERAL, *contracts] if margined else [])
        if modelled and not any(book.missing for book in books.values()):
            self._sync.forget_all_but({*contracts, *modelled})
        return self._sync.tiers

    def attach(
        self,
        books: Mapping[str, Book],
        tiers: Tiers,
        modelled: Collection[str],
        marks: Mapping[str, float],
    ) -> dict[str, Book]:
        """This values positions, and so is for the monitor's thread."""
        indices = {n: {k: marks[k] for k in b.underlyings if k in marks} for n, b in books.items()}

        def with_margin(name: str) -> Book:
            model = attempt(partial(margin_model, books[name], tiers, modelled, indices[name]))
            model = MarginModel(missing=model) if isinstance(model, Missing) else model
            return replace(books[name], margin=model)

        inputs = {name: (book, tiers, modelled, set(indices[name])) for name, book in books.items()}
        return self._versions.update(inputs, with_margin)


def margin_model(
    book: Book, tiers: Tiers, tradable: Collection[str], indices: Mapping[str, float]
) -> MarginModel | None:
    """None for a book that has no equity, and is not meant to."""
    if book.missing or book.source == "members":
        return MarginModel(missing=book.missing) if book.source == "account" else None
    if book.equity is None:
        if book.source != "account" and not book.unsure:
            return None
        why = book.unsure or "a legacy account's inverse side is margined apart"
        return MarginModel(missing=Missing(Cause.UNPRICED, why))
    if unpriced := sorted(book.underlyings - indices.keys()):
        return MarginModel(missing=Missing(Cause.LOADING, f"{unpriced[0]} has no price yet"))
    builder = HoldingBuilder(book, tiers, indices)
    if book.account:
        return account_margin(builder, book.account, tradable)
    return stated_margin(builder, tradable)
