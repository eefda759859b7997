"""The books that are pushed over the API, and outlive a restart."""

import time
from collections.abc import Collection
from typing import Any

from msgspec import Struct

from tailwatch.books.book import Book, digest
from tailwatch.settings import MOST_PORTFOLIOS, Settings
from tailwatch.settings.books import PushedBook
from tailwatch.store.persistent_dict import PersistentDict
from tailwatch_engine.core.errors import InputError
from tailwatch_engine.core.missing import Cause, Missing


class StoredPush(Struct, frozen=True):
    body: dict[str, Any]
    came: float  # by the wall clock
    replaces: str  # a digest of the settings' positions then; empty if they had no such portfolio


class PushedBooks:
    def __init__(self, stored: PersistentDict[StoredPush]) -> None:
        self._stored = stored
        self._books = {  # with the monotonic time at which each came
            name: (
                time.monotonic() - max(time.time() - push.came, 0),
                PushedBook.model_validate(push.body),
            )
            for name, push in stored.values.items()
        }

    @property
    def names(self) -> Collection[str]:
        return self._books.keys()

    def configure(self, settings: Settings) -> None:
        """Positions that are edited or removed in the settings overrule an earlier push."""
        self._stored.keep(
            {
                name: StoredPush(push.body, push.came, _stated_in(settings, name))
                for name, push in self._stored.values.items()
                if push.replaces in ("", _stated_in(settings, name))
                and name not in settings.elsewhere
            }
        )
        self._books = {n: book for n, book in self._books.items() if n in self._stored.values}

    def put(self, name: str, pushed: PushedBook, settings: Settings) -> None:
        portfolio = settings.portfolios.get(name)
        if shard := settings.elsewhere.get(name):
            raise InputError(f"{name} is served by shard {shard}")
        if portfolio and (portfolio.file or portfolio.account):
            raise InputError(f"{name} follows {'a file' if portfolio.file else 'an account'}")
        if len({name, *settings.portfolios, *self._books}) > MOST_PORTFOLIOS:
            raise InputError(f"there are already {MOST_PORTFOLIOS} portfolios")
        self._books[name] = time.monotonic(), pushed
        push = StoredPush(pushed.model_dump(), time.time(), _stated_in(settings, name))
        self._stored.keep({**self._stored.values, name: push})

    def remove(self, name: str) -> None:
        if name not in self._stored.values:
            raise InputError(f"no book has been pushed for {name}")
        self._books.pop(name, None)
        self._stored.remove(name)

    async def flushed(self) -> bool:
        return await self._stored.flushed()

    def book(self, name: str, stated: Book, max_age: int | None) -> Book:
        """What a push leaves out comes from the `stated` book of the settings."""
        if name not in self._books:
            return stated
        came, pushed = self._books[name]
        missing, margin = None, pushed.maintenance_margin_usd
        if max_age is not None and time.monotonic() - came > max_age:
            missing = Missing(Cause.STALE, f"no positions have been pushed for {max_age} s")
        return Book(
            "push",
            tuple(pushed.positions),
            pushed.equity_usd or stated.equity,
            stated.maintenance_margin if margin is None else margin,
            label=pushed.version,
            missing=missing,
            equity_statement=pushed.digest if pushed.equity_usd else stated.equity_statement,
        )


def _stated_in(settings: Settings, name: str) -> str:
    portfolio = settings.portfolios.get(name)
    return digest([h.model_dump() for h in portfolio.positions or ()]) if portfolio else ""
