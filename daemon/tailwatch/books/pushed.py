"""The books that are pushed over the API, and outlive a restart."""

import time
from collections.abc import Collection
from dataclasses import replace
from typing import Any

from msgspec import Struct, structs
from pydantic import ValidationError

from tailwatch.books.book import Book, digest
from tailwatch.books.stated import UNDONE_WITHIN
from tailwatch.settings import MOST_PORTFOLIOS, Settings
from tailwatch.settings.books import PushedBook
from tailwatch.store.persistent_dict import PersistentDict
from tailwatch_engine.core.errors import InputError
from tailwatch_engine.core.missing import Cause, Missing

_UNREAD = "the state cannot be read, and may hold a book that was pushed"
_LOST = "the state was damaged, and the latest push may be lost; push the book, or delete it"
_RETURNED = "it was pushed before a change of settings that is now undone; push it, or delete it"


class StoredPush(Struct, frozen=True):
    """Times are the wall clock's."""

    body: dict[str, Any]  # empty if the record only holds a `doubt`
    came: float
    replaces: str  # a digest of the settings' positions then; empty if they had no such portfolio
    overruled: float = 0.0  # since when the settings have said otherwise
    doubt: str = ""


class PushedBooks:
    def __init__(self, stored: PersistentDict[StoredPush]) -> None:
        self._stored = stored
        self._books = {  # with the monotonic time at which each came
            name: (time.monotonic() - max(time.time() - push.came, 0), _parsed(push))
            for name, push in stored.values.items()
            if push.body
        }

    @property
    def names(self) -> Collection[str]:
        """Of those in force."""
        return [name for name, push in self._stored.values.items() if not push.overruled]

    def configure(self, settings: Settings) -> None:
        """Positions that are edited or removed in the settings overrule an earlier push.

        It is kept, since the settings may only have been read while they were half written.
        """
        pushes = self._stored.values.items()
        self._stored.keep({name: _under(settings, name, push) for name, push in pushes})

    def put(self, name: str, pushed: PushedBook, settings: Settings) -> None:
        portfolio, known = settings.portfolios.get(name), {*settings.portfolios, *self._books}
        if shard := settings.elsewhere.get(name):
            raise InputError(f"{name} is served by shard {shard}")
        if portfolio and (portfolio.file or portfolio.account):
            raise InputError(f"{name} follows {'a file' if portfolio.file else 'an account'}")
        if portfolio and portfolio.members:
            raise InputError(f"{name} is made of its members; push to one of them")
        if name not in known and len(known) >= MOST_PORTFOLIOS:
            unused = sorted(self._books.keys() - {*self.names, *settings.portfolios})
            hint = f"; delete one, such as {unused[0]}" if unused else ""
            raise InputError(f"there are already {MOST_PORTFOLIOS} portfolios{hint}")
        pushed = self._with_standing_margin(name, pushed)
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
        push = self._stored.values.get(name)
        if not push or push.overruled:
            is_unread = self._stored.is_unread(name)
            return replace(stated, unsure=_UNREAD, equity=None) if is_unread else stated
        if not push.body:
            return replace(stated, unsure=push.doubt)
        came, pushed = self._books[name]
        if isinstance(pushed, Missing):
            return Book("push", missing=pushed, fault=pushed.detail)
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
            unsure=push.doubt,
            equity_statement=pushed.digest if pushed.equity_usd else stated.equity_statement,
        )

    def _with_standing_margin(self, name: str, pushed: PushedBook) -> PushedBook:
        """A maintenance margin that was pushed stands until the positions or the equity change."""
        last = self._books[name][1] if name in self._books else None
        is_silent = pushed.equity_usd is None and pushed.maintenance_margin_usd is None
        if not (is_silent and isinstance(last, PushedBook) and last.positions == pushed.positions):
            return pushed
        return pushed.model_copy(update={"maintenance_margin_usd": last.maintenance_margin_usd})


def doubt_pushes(stored: PersistentDict[StoredPush], settings: Settings) -> None:
    """Put in doubt every book for which a push may have been lost."""
    open_to_pushes = {
        name: StoredPush({}, time.time(), _stated_in(settings, name))
        for name, portfolio in settings.served.items()
        if portfolio.positions is not None and settings.api.write_token
    }
    pushes = {**open_to_pushes, **stored.values}
    stored.keep({name: structs.replace(push, doubt=_LOST) for name, push in pushes.items()})


def _parsed(push: StoredPush) -> PushedBook | Missing:
    """An earlier release accepted numbers that are now out of bounds."""
    try:
        return PushedBook.model_validate(push.body)
    except ValidationError as error:
        first = error.errors()[0]
        where = ".".join(map(str, first["loc"]))
        return Missing(Cause.ERROR, f"the stored push is refused: {where}: {first['msg']}")


def _under(settings: Settings, name: str, push: StoredPush) -> StoredPush:
    """The push as it stands under these settings."""
    stated, now = _stated_in(settings, name), time.time()
    if push.replaces not in ("", stated) or name in settings.elsewhere:
        return structs.replace(push, overruled=push.overruled or now)
    is_old = push.overruled and now - push.overruled > UNDONE_WITHIN
    return StoredPush(push.body, push.came, stated, doubt=_RETURNED if is_old else push.doubt)


def _stated_in(settings: Settings, name: str) -> str:
    portfolio = settings.portfolios.get(name)
    return digest([h.model_dump() for h in portfolio.positions or ()]) if portfolio else ""
