"""The routes under `/simulator`, which are not Bybit's. `?account=NAME` picks the account."""

from collections.abc import Awaitable, Callable, Sequence
from typing import Annotated, Literal, TypeVar

import msgspec
from aiohttp import web
from msgspec import Meta, Struct

from tailwatch.simulator.account import Account, AccountChoices, AccountFaults
from tailwatch.simulator.ledger import Change, Fill
from tailwatch.simulator.listing import Refused, allows_hedge_mode

_MOST_ACCOUNTS = 100

_Body = TypeVar("_Body")


class _Trade(Struct, rename="camel"):
    category: Literal["linear", "inverse", "spot", "option"]
    symbol: str
    side: Literal["Buy", "Sell"]
    qty: Annotated[float, Meta(gt=-1e15, lt=1e15)]
    position_idx: Annotated[int, Meta(ge=0, le=2)] = 0


class Controls:
    def __init__(
        self,
        accounts: Sequence[Account],
        open_account: Callable[[str], Account],
        tell: Callable[[Change, Account], Awaitable[None]],
    ) -> None:
        self._accounts, self._open_account, self._tell = accounts, open_account, tell

    def routes(self) -> list[web.RouteDef]:
        return [
            web.post("/simulator/fill", self._fill),
            web.post("/simulator/session", self._settle_session),
            web.put("/simulator/account-faults", self._set_faults),
            web.put("/simulator/account", self._choose),
        ]

    async def _fill(self, request: web.Request) -> web.Response:
        account, trade = self._account(request), await _body(request, _Trade)
        if trade.position_idx and not allows_hedge_mode(trade.symbol, trade.category):
            raise web.HTTPBadRequest(text="only USDT perpetuals have hedge mode\n")
        change = trade.qty if trade.side == "Buy" else -trade.qty
        fill = Fill(trade.category, trade.symbol, change, trade.position_idx)
        await self._tell(account.trade([fill]), account)
        return web.Response()

    async def _settle_session(self, request: web.Request) -> web.Response:
        account = self._account(request)
        await self._tell(account.settle_session(), account)
        return web.Response()

    async def _set_faults(self, request: web.Request) -> web.Response:
        self._account(request).faults = await _body(request, AccountFaults)
        return web.Response()

    async def _choose(self, request: web.Request) -> web.Response:
        choices = await _body(request, AccountChoices)
        account = self._account(request, may_open=len(self._accounts) < _MOST_ACCOUNTS)
        try:
            await self._tell(account.choose(choices), account)
        except Refused as error:
            raise web.HTTPBadRequest(text=f"{error}\n") from None
        return web.Response()

    def _account(self, request: web.Request, *, may_open: bool = False) -> Account:
        name = request.query.get("account", self._accounts[0].name)
        if found := next((each for each in self._accounts if each.name == name), None):
            return found
        if not may_open:
            raise web.HTTPNotFound(text=f"there is no account named {name!r}\n")
        return self._open_account(name)


async def _body(request: web.Request, kind: type[_Body]) -> _Body:
    try:
        return msgspec.json.decode(await request.read(), type=kind, strict=False)
    except msgspec.DecodeError as error:
        raise web.HTTPBadRequest(text=f"{error}\n") from None
