"""The routes that do work: pushing and removing books, what-ifs, and reading the record."""

import asyncio
import zlib
from collections.abc import Awaitable, Callable, Collection, Mapping
from functools import cached_property, partial
from typing import Annotated, Literal, TypeVar

from aiohttp import web
from aiohttp.typedefs import Handler
from pydantic import BaseModel, Discriminator, Field, Tag, ValidationError

from tailwatch.api import record_routes
from tailwatch.api.guard import MOST_BODY_BYTES, presents
from tailwatch.api.responses import check_portfolio, encoded_response, json_response, refusal
from tailwatch.api.throttle import ThrottledThread
from tailwatch.api.what_if_documents import WhatIfDocument, what_if_document
from tailwatch.books.registry import BookRegistry
from tailwatch.core.contracts import Contract
from tailwatch.core.encoding import encode
from tailwatch.market.order_books import OrderBooks
from tailwatch.report.latest import LatestReport
from tailwatch.report.report import Report
from tailwatch.report.verdict import TradeCheck, Verdict
from tailwatch.settings.books import MOST_HOLDINGS, Holding, PushedBook
from tailwatch.settings.values import MOST_NAME_LENGTH, Positive, Section, Symbol
from tailwatch_engine.core.errors import InputError
from tailwatch_engine.core.missing import Missing
from tailwatch_engine.margin.closing import OrderBook

_MOST_QUESTIONS_WAITING = 8
_DEADLINE, _SHOWN_WITHIN = 10.0, 5.0
_REFUSED_AFTER = 0.1  # seconds
_GZIP_OR_ZLIB = 32 + zlib.MAX_WBITS  # zlib then reads either header

_Body = TypeVar("_Body", bound=BaseModel)
AskChains = Callable[[Collection[str]], Awaitable[None]]


class SidedTrade(Section):
    """As in Bybit's orders. `qty` is in the coin, for spot too; or in dollars if it is inverse."""

    symbol: Symbol
    category: Literal["linear", "spot", "inverse", "option"] = "linear"
    side: Literal["Buy", "Sell"]
    qty: Positive

    @property
    def holding(self) -> Holding:
        size = self.qty if self.side == "Buy" else -self.qty
        return Holding(symbol=self.symbol, category=self.category, size=size)


def _form(trade: object) -> str:
    return "side" if isinstance(trade, dict) and trade.keys() & {"side", "qty"} else "size"


_Trade = Annotated[
    Annotated[Holding, Tag("size")] | Annotated[SidedTrade, Tag("side")], Discriminator(_form)
]


class WhatIfRequest(Section):
    """A trade has a signed `size`, or a `side` and a `qty`. If `brief`, only the verdict comes."""

    portfolio: str = Field(max_length=MOST_NAME_LENGTH)
    trades: list[_Trade] = Field(max_length=MOST_HOLDINGS)
    brief: bool = False

    @cached_property
    def holdings(self) -> list[Holding]:
        return [each if isinstance(each, Holding) else each.holding for each in self.trades]

    @cached_property
    def keys(self) -> set[str]:
        return {each.key for each in self.holdings}

    @cached_property
    def underlyings(self) -> dict[str, str]:
        """By coin, of its options."""
        options = (Contract.of(key).option for key in self.keys)
        return {each.coin: each.underlying for each in options if each}

    def model_post_init(self, _: object) -> None:
        """Work these out on the thread that parses, and not on the event loop."""
        _ = self.underlyings


class Commands:
    def __init__(
        self,
        latest: LatestReport,
        books: BookRegistry,
        ask_chains: AskChains,
        order_books: OrderBooks,
    ) -> None:
        self._order_books = order_books
        self._latest, self._books, self._ask_chains = latest, books, ask_chains
        # Three threads, so that no push or verdict waits behind a slower kind of request.
        self._pushes, self._questions = ThrottledThread("pushes"), ThrottledThread("questions")
        self._readings = ThrottledThread("readings")

    def routes(self) -> list[web.RouteDef]:
        return [
            web.put("/api/v1/portfolios/{name}", self._put),
            web.delete("/api/v1/portfolios/{name}", self._delete),
            web.post("/api/v1/what-if", _counted(self._what_if)),
            *(
                web.get(f"/api/v1/{each.__name__}", _counted(self._reading(each)))
                for each in (record_routes.past, record_routes.events, record_routes.explain)
            ),
        ]

    def _name_to_write(self, request: web.Request) -> str:
        token, name = self._latest.report.settings.api.write_token, request.match_info["name"]
        if not token:
            raise refusal(web.HTTPForbidden, "writes are off: set api.write_token")
        if not presents(request, [token]):
            raise refusal(
                web.HTTPUnauthorized, "a bearer token is needed", {"WWW-Authenticate": "Bearer"}
            )
        if len(name) > MOST_NAME_LENGTH or not name.isprintable():
            raise refusal(
                web.HTTPBadRequest, f"a name is up to {MOST_NAME_LENGTH} printable characters"
            )
        return name

    async def _put(self, request: web.Request) -> web.Response:
        name = self._name_to_write(request)
        book = await _read(request, PushedBook, self._pushes)
        self._latest.outdate()
        try:
            stored = await self._books.push(name, book)
        except InputError as error:
            raise refusal(web.HTTPConflict, str(error)) from None
        shown = await self._is_caught_up(_SHOWN_WITHIN, name)
        return json_response(
            {"portfolio": name, "positions": len(book.positions), "stored": stored, "shown": shown}
        )

    async def _delete(self, request: web.Request) -> web.Response:
        name = self._name_to_write(request)
        self._latest.outdate()
        try:
            stored = await self._books.remove(name)
        except InputError as error:
            raise refusal(web.HTTPNotFound, str(error)) from None
        shown = await self._is_caught_up(_SHOWN_WITHIN)
        return json_response({"portfolio": name, "stored": stored, "shown": shown})

    async def _what_if(self, request: web.Request) -> web.Response:
        # A cross-site request with this type needs a CORS preflight, which is never granted.
        if request.content_type != "application/json":
            raise refusal(web.HTTPUnsupportedMediaType, "send application/json")
        question = await _read(request, WhatIfRequest, self._questions)
        report = await self._report_with_pushes()
        check_portfolio(report, question.portfolio)
        depths = await self._order_books.ask(question.keys)
        coins = {coin for coin, key in question.underlyings.items() if key in report.config.symbols}
        quoted = {coin for market in report.markets.values() for coin in market.options.surfaces}
        if new := coins - quoted:
            report = await self._report_with_chains(new)
        return json_response(await self._questions.run(partial(_answer, report, question, depths)))

    async def _report_with_chains(self, coins: Collection[str]) -> Report:
        try:
            await self._ask_chains(coins)
        except TimeoutError:
            raise refusal(web.HTTPServiceUnavailable, "the options are not quoted yet") from None
        self._latest.outdate()
        return await self._report_with_pushes()

    async def _report_with_pushes(self) -> Report:
        if not await self._is_caught_up(_DEADLINE):
            raise refusal(web.HTTPServiceUnavailable, "a pushed book is not valued yet")
        return self._latest.current()

    async def _is_caught_up(self, seconds: float, stressed: str = "") -> bool:
        """With the latest pushes in the prompt figures, and in the stress of that portfolio."""
        try:
            async with asyncio.timeout(seconds):
                await self._latest.caught_up(lambda r: r.snapshot.has_current_stress(stressed))
        except TimeoutError:
            return False
        return True

    def _reading(self, answer: Callable[[Report, record_routes.Query], object]) -> Handler:
        async def handler(request: web.Request) -> web.Response:
            report, query = self._latest.current(), request.query
            return encoded_response(await self._readings.run(lambda: encode(answer(report, query))))

        return handler


def _counted(handler: Handler) -> Handler:
    waiting = 0

    async def counted(request: web.Request) -> web.StreamResponse:
        nonlocal waiting
        if waiting >= _MOST_QUESTIONS_WAITING:
            # Refused at once, a client that asks again at once would keep the event loop busy.
            await asyncio.sleep(_REFUSED_AFTER)
            raise refusal(web.HTTPTooManyRequests, "too many questions are waiting")
        waiting += 1
        try:
            return await handler(request)
        finally:
            waiting -= 1

    return counted


def _answer(
    report: Report, question: WhatIfRequest, depths: Mapping[str, OrderBook | Missing]
) -> Verdict | WhatIfDocument:
    # Checked again, since the portfolio may have been removed while prices were read.
    check_portfolio(report, question.portfolio)
    check = TradeCheck(report, question.portfolio, question.holdings, depths)
    try:
        return check.verdict() if question.brief else what_if_document(check)
    except InputError as error:
        raise refusal(web.HTTPUnprocessableEntity, str(error)) from None


async def _read(request: web.Request, kind: type[_Body], thread: ThrottledThread) -> _Body:
    body = await request.read()
    is_packed = request.headers.get("Content-Encoding", "").lower() in ("gzip", "deflate")
    return await thread.run(lambda: _parse(_unpacked(body) if is_packed else body, kind))


def _unpacked(body: bytes) -> bytes:
    try:
        body = zlib.decompressobj(_GZIP_OR_ZLIB).decompress(body, MOST_BODY_BYTES + 1)
    except zlib.error as error:
        raise refusal(web.HTTPBadRequest, f"the body cannot be unpacked: {error}") from None
    if len(body) > MOST_BODY_BYTES:
        raise web.HTTPRequestEntityTooLarge(MOST_BODY_BYTES, len(body))
    return body


def _parse(body: bytes, kind: type[_Body]) -> _Body:
    try:
        return kind.model_validate_json(body)
    except ValidationError as error:
        first = error.errors(include_url=False, include_context=False, include_input=False)[0]
        where = first["loc"]
        if where[:1] == ("trades",):  # the third part is only the trade's form
            where = where[:2] + where[3:]
        fault = f"{'.'.join(map(str, where)) or 'body'}: {first['msg']}"
        raise refusal(web.HTTPBadRequest, fault) from None
