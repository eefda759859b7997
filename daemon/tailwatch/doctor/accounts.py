"""An account's key, its margin mode, and what it holds."""

import asyncio
import time
from dataclasses import replace
from functools import partial

from tailwatch.books.account import KEY_WARNING_PERIOD, read_rates
from tailwatch.books.book import Book
from tailwatch.books.margin.model import AccountTerms
from tailwatch.books.reconciler import Reconciler, why_incomplete
from tailwatch.bybit.account import Account, KeyRights
from tailwatch.bybit.account_wire import MODES, AccountInfo
from tailwatch.core.account_data import Statement
from tailwatch.core.wording import counted
from tailwatch.doctor.findings import REPORT_IT, Fault, Section
from tailwatch.doctor.probe import Probe
from tailwatch.doctor.remedies import KEY_REMEDIES
from tailwatch.settings.books import UNSET_KEY, AccountSettings
from tailwatch_engine.core.times import DAY, MINUTE

_NEW_KEY = "On Bybit's API page, make a read-only key for Tailwatch, and delete this one."
_CLASSIC_STATUS = 1


def key_fault(name: str, settings: AccountSettings) -> Fault | None:
    """What can be seen to be wrong with a key without sending it."""
    remedy = f"Put a read-only key and its secret under [accounts.{name}] in secrets_file."
    for setting, secret in (("api_key", settings.api_key), ("api_secret", settings.api_secret)):
        text = secret.get_secret_value()
        if text in ("", UNSET_KEY):
            return Fault(f"{setting} has not been filled in", remedy)
        if not all("!" <= character <= "~" for character in text):
            return Fault(
                f"{setting} holds a space, a line break or another stray character",
                "Copy it again, with nothing before or after it.",
            )
    return None


async def read_account(probe: Probe, name: str, account: Account, section: Section) -> Book | None:
    """Its book, as the daemon would first have it. None if it cannot be read."""
    within = probe.patience.for_accounts

    async def mode_and_statement() -> tuple[AccountInfo | Fault, Statement | Fault]:
        info = await probe.ask(account.info, within / 2)
        is_legacy = None if isinstance(info, Fault) else info.is_legacy
        return info, await probe.ask(partial(account.statement, is_legacy), within * 2 / 3)

    rights, (info, statement), rates, orders, flows = await asyncio.gather(
        probe.ask(account.key_rights, within),
        mode_and_statement(),
        probe.ask(partial(read_rates, account, AccountTerms()), within),
        probe.ask(account.open_orders, within),
        # Only a minute of it, since a busy account's log has many pages.
        probe.ask(
            partial(account.cash_flows, 1000 * (probe.now - MINUTE), 1000 * probe.now), within
        ),
    )
    if isinstance(rights, Fault) and isinstance(statement, Fault) and _refuses_key(rights):
        section.fault("key", rights)
        section.skip("margin mode, positions and fees", "the key is refused")
        return None
    _check_key(rights, section)
    _check_mode(probe, info, section)
    book = _book(probe, name, statement, section)
    terms = _check_rates(probe, rates, section)
    for what, rows, lost in (
        ("open orders", orders, "what they would add to a loss will be unknown"),
        ("transaction log", flows, "the day's profit will be unknown"),
    ):
        if isinstance(rows, Fault):
            section.fault(what, rows, costs_only=lost)
        else:
            section.ok(what, f"read {counted(len(rows), 'row')}")
    mode = None if isinstance(info, Fault) else MODES.get(info.margin_mode)
    return book and replace(book, terms=replace(terms, margin_mode=mode))


def _refuses_key(fault: Fault) -> bool:
    return fault.code in KEY_REMEDIES or fault.status == 401


def _check_key(rights: KeyRights | Fault, section: Section) -> None:
    if isinstance(rights, Fault):
        section.fault("key", rights, costs_only="its rights and its expiry are unknown")
        return
    powers = ["trade"] * rights.can_trade + ["withdraw"] * rights.can_withdraw
    if powers:
        section.warn("key", f"it can {' and '.join(powers)}, and Tailwatch only reads", _NEW_KEY)
    else:
        section.ok("key", "it is accepted, and is read-only")
    if (left := rights.seconds_left) is None:
        section.ok("key's expiry", "it does not expire")
    elif left < KEY_WARNING_PERIOD:
        section.warn("key's expiry", f"it expires in {left / DAY:.1f} days", KEY_REMEDIES[33004])
    else:
        section.ok("key's expiry", f"it expires in {left / DAY:.0f} days")


def _check_mode(probe: Probe, info: AccountInfo | Fault, section: Section) -> None:
    name, upgrade = "margin mode", "Upgrade the account to Unified Trading 2.0 at Bybit."
    if isinstance(info, Fault):
        section.fault(name, info, costs_only="it will be guessed from the positions")
    elif info.unified_margin_status == _CLASSIC_STATUS:
        section.fail(name, "this is a classic account, and not a unified one", upgrade)
    elif not (mode := MODES.get(info.margin_mode)):
        named = probe.redactor.quote(info.margin_mode)
        section.warn(name, f"{named!r} is unknown, so it will be guessed", REPORT_IT)
    elif info.is_legacy:
        detail = "on a legacy account, which has no margin figures while its inverse side is used"
        section.warn(name, f"{mode.MODE}, {detail}", upgrade)
    else:
        section.ok(name, mode.MODE)


def _book(probe: Probe, name: str, statement: Statement | Fault, section: Section) -> Book | None:
    if isinstance(statement, Fault):
        section.fault("positions", statement)
        return None
    reconciler = Reconciler(probe.settings.accounts[name], resumed=False)
    try:
        reconciler.stated(statement, time.monotonic())
        book = reconciler.book()
    except ValueError as error:
        detail = f"a holding cannot be read: {probe.redactor.quote(str(error))}"
        section.fail("positions", detail, REPORT_IT)
        return None
    assert book
    if why := why_incomplete(statement):
        section.fail("positions", why, f"If the account was just trading, try again. {REPORT_IT}")
    else:
        held, coins = sum(bool(row.size) for row in statement.positions), statement.wallets[0].coins
        section.ok("positions", f"{counted(held, 'position')} and {counted(len(coins), 'coin')}")
    # The daemon would be unsure only until its second statement.
    return replace(book, unsure="")


def _check_rates(
    probe: Probe, rates: tuple[AccountTerms, str] | Fault, section: Section
) -> AccountTerms:
    name, lost = "fees and loan rates", "base rates stand in"
    if isinstance(rates, Fault):
        section.fault(name, rates, costs_only=lost)
        return AccountTerms()
    terms, failure = rates
    if failure:
        remedy = "Demo trading does not give these. Otherwise let the key read the account."
        section.warn(name, f"{lost}: {probe.redactor.quote(failure)}", remedy)
    else:
        section.ok(name, "the account's own are read")
    return terms
