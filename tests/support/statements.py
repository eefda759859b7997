"""From Bybit's replies to a book, with no daemon."""

import msgspec

from tailwatch.books.reconciler import Reconciler
from tailwatch.bybit.account_wire import WireWallet
from tailwatch.settings.books import AccountSettings
from tests.support.accounts import KEYS


def rows(reply, kind):
    return msgspec.convert(reply["list"], list[kind], strict=False)


def wallets_of(reply):
    return [wallet.read() for wallet in rows(reply, WireWallet)]


def book_of(statement):
    reconciler = Reconciler(AccountSettings(**KEYS), resumed=False)
    reconciler.stated(statement, 0)
    return reconciler.book()
