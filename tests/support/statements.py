"""From Bybit's replies to a book, with no daemon."""

import msgspec

from tailwatch.books.reconciler import Reconciler
from tailwatch.settings.books import AccountSettings
from tests.support.accounts import KEYS


def rows(reply, kind):
    return msgspec.convert(reply["list"], list[kind], strict=False)


def book_of(statement):
    reconciler = Reconciler(AccountSettings(**KEYS), resumed=False)
    reconciler.stated(statement, 0)
    return reconciler.book()
