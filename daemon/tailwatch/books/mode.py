"""Noticing that an account's margin mode has changed.

Nothing announces it. The reply that names the mode, the wallet and the positions each show it in
their own time, and a margin worked out from a mix of old and new is that of neither mode.
"""

import math
from collections.abc import Iterable

from tailwatch.core.account_data import PositionRow, Wallet
from tailwatch_engine.margin.accounts import MarginAccount

_ROUNDING = 1e-3  # the share by which two readings of one liquidation price may differ


class ModeWatch:
    """Times are monotonic."""

    def __init__(self) -> None:
        self.named: type[MarginAccount] | None = None
        self.changed = -math.inf
        self._is_isolated: bool | None = None
        self._rows: dict[tuple[str, int, float], PositionRow] = {}

    def name(self, mode: type[MarginAccount] | None, now: float) -> None:
        if self.named not in (None, mode):
            self.changed = now
        self.named = mode

    def look_at_wallet(self, wallet: Wallet, now: float) -> None:
        """Only isolated margin leaves the totals blank."""
        is_isolated = wallet.maintenance is None
        if self._is_isolated not in (None, is_isolated):
            self._forget_the_name(now)
        self._is_isolated = is_isolated

    def look_at_positions(self, rows: Iterable[PositionRow], now: float) -> bool:
        """Only portfolio margin leaves a leverage blank.

        True if an isolated position has a new liquidation price at its old size. That is added
        margin or the first sign of a new mode, and only the wallet can tell which.
        """
        before = self._rows
        self._rows = {(r.key, r.leg, r.size): r for r in rows if r.category != "option"}
        pairs = [(before[held], row) for held, row in self._rows.items() if held in before]
        if any((old.leverage is None) != (new.leverage is None) for old, new in pairs):
            self._forget_the_name(now)
        return bool(self._is_isolated) and not all(
            math.isclose(old.liquidation_price or 0, new.liquidation_price or 0, rel_tol=_ROUNDING)
            for old, new in pairs
        )

    def _forget_the_name(self, now: float) -> None:
        """It may be the old mode's, and the request for the new one may fail."""
        self.named, self.changed = None, now
