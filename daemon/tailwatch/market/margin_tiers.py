"""Bybit's published margin tiers: fetched, stored, and fetched again."""

import asyncio
import logging
import time
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field

from tailwatch.bybit.rest import Rest
from tailwatch.core.tasks import wait_for_event
from tailwatch.store.persistent_dict import PersistentDict
from tailwatch_engine.core.errors import TailwatchError
from tailwatch_engine.margin.tiers import CollateralTiers, RiskTiers

log = logging.getLogger(__name__)

COLLATERAL = "collateral"  # among the contracts' keys, the name of the one list of all coins

_RENEW_EVERY, _RETRY_AFTER = 900.0, 20.0
_RENEW_STORED_AFTER = 10.0  # seconds, so that after a restart the missed bars are fetched first


@dataclass(frozen=True)
class Tiers:
    risk: Mapping[str, RiskTiers] = field(default_factory=dict)  # by instrument
    collateral: Mapping[str, CollateralTiers] = field(default_factory=dict)  # by coin
    faults: Mapping[str, str] = field(default_factory=dict)  # of each latest fetch that failed


class TierSync:
    """Stored tiers serve from the start, and for as long as Bybit gives no others."""

    def __init__(
        self,
        rest: Rest,
        risk: PersistentDict[RiskTiers],
        collateral: PersistentDict[CollateralTiers],
        changed: Callable[[], None],
    ) -> None:
        self._rest, self._risk, self._collateral, self._changed = rest, risk, collateral, changed
        self._faults: dict[str, str] = {}
        self._due: dict[str, float] = {}  # monotonic
        self._wake = asyncio.Event()

    @property
    def tiers(self) -> Tiers:
        return Tiers(self._risk.values, self._collateral.values, dict(self._faults))

    def want(self, names: Collection[str]) -> None:
        """Contracts' keys, and perhaps `COLLATERAL`."""
        if self._due.keys() != set(names):
            stored = dict.fromkeys(self._risk.values, time.monotonic() + _RENEW_STORED_AFTER)
            self._due = {name: self._due.get(name, stored.get(name, 0.0)) for name in names}
            self._faults = {name: why for name, why in self._faults.items() if name in names}
            self._wake.set()

    def forget_all_but(self, keys: Collection[str]) -> None:
        self._risk.keep({key: each for key, each in self._risk.values.items() if key in keys})

    async def run(self) -> None:
        while True:
            name = min(self._due, key=self._due.__getitem__, default="")
            if not name or self._due[name] > time.monotonic():
                await wait_for_event(self._wake, 1.0)
                continue
            try:
                await (self._fetch_collateral() if name == COLLATERAL else self._fetch_risk(name))
            except TailwatchError as error:
                if name not in self._faults:
                    log.warning("cannot read the margin tiers of %s: %s", name, error)
                self._faults[name], wait = str(error), _RETRY_AFTER
            else:
                self._faults.pop(name, None)
                wait = _RENEW_EVERY
            if name in self._due:
                self._due[name] = time.monotonic() + wait
            self._changed()

    async def _fetch_risk(self, key: str) -> None:
        tiers = await self._rest.risk_tiers(key)
        self._risk.keep({**self._risk.values, key: tiers})

    async def _fetch_collateral(self) -> None:
        self._collateral.keep(await self._rest.collateral_tiers())
