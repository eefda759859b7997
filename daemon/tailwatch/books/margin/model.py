"""What a book's margin model is made from, and what comes out."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from tailwatch.core.account_data import CoinBalance, PositionRow, Statement, Wallet
from tailwatch_engine.core.missing import Missing
from tailwatch_engine.margin.accounts import MarginAccount


@dataclass(frozen=True)
class AccountTerms:
    """What Bybit has said of an account besides its holdings."""

    margin_mode: type[MarginAccount] | None = None
    taker_fees: Mapping[str, float] = field(default_factory=dict)  # by instrument, or "option"
    loan_rates: Mapping[str, float] = field(default_factory=dict)  # by coin
    fee_fault: str = ""
    loan_fault: str = ""


@dataclass(frozen=True)
class AccountState:
    """The newest reading of each holding, and the latest statement that agreed with them all."""

    positions: tuple[PositionRow, ...]
    coins: tuple[CoinBalance, ...]
    statement: Statement
    newer_totals: Wallet | None = None  # than the statement's, as a push brings


@dataclass(frozen=True)
class MarginModel:
    """Either an `account`, or why it is `missing`."""

    account: MarginAccount | None = None
    missing: Missing | None = None
    gap: float | None = None  # our free margin less Bybit's, at its statement
    caveats: tuple[str, ...] = ()  # why it is only approximate
    doubt: str = ""  # a figure on which Bybit and our formulas disagree
    haircut: float = 0.0  # the dollars that open orders take from the margin balance
