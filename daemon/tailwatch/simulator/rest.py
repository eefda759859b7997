"""The simulated exchange's REST API."""

import time
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from functools import partial

import msgspec
from aiohttp import web
from aiohttp.typedefs import Handler

from tailwatch.bybit.rest import PAGE_ROWS
from tailwatch.bybit.wire import SECONDS
from tailwatch.simulator.account import Account
from tailwatch.simulator.listing import (
    RATE_LIMITED,
    Refused,
    expiry_of,
    instrument,
    is_listed,
    page_of,
)
from tailwatch.simulator.market_data import MarketData
from tailwatch.simulator.options import OptionDesk
from tailwatch.simulator.playback import Playback
from tailwatch_engine.core.times import round_down

_RATE_LIMIT, _RATE_WINDOW = 600, 5.0
_REQUESTS_KEPT = 10_000
# The parameters that Bybit's documents mark as required.
_REQUIRED = {
    "/v5/market/instruments-info": ("category",),
    "/v5/market/kline": ("symbol", "interval"),
    "/v5/market/tickers": ("category",),
    "/v5/market/delivery-price": ("category",),
    "/v5/market/risk-limit": ("category",),
    "/v5/market/orderbook": ("category", "symbol"),
    "/v5/market/price-limit": ("symbol",),
    "/v5/position/list": ("category",),
    "/v5/account/wallet-balance": ("accountType",),
    "/v5/account/fee-rate": ("category",),
    "/v5/order/realtime": ("category",),
    "/v5/execution/list": ("category",),
}


class RestApi:
    def __init__(
        self,
        market: Mapping[str, Playback],
        now: Callable[[], float],
        accounts: Sequence[Account],
        data: MarketData,
        options: OptionDesk,
    ) -> None:
        self.requests: deque[tuple[float, str]] = deque(maxlen=_REQUESTS_KEPT)  # monotonic, URL
        self._accounts, self._data, self._options = accounts, data, options
        self._market, self.now = market, now

    def routes(self) -> list[web.RouteDef]:
        public: dict[str, Callable[[Mapping[str, str]], object]] = {
            "market/time": self._time,
            "market/instruments-info": self._instruments,
            "market/kline": self._klines,
            "market/tickers": self._tickers,
            "market/delivery-price": self._deliveries,
            "market/risk-limit": self._data.risk_limits,
            "market/orderbook": self._data.order_book,
            "market/price-limit": self._data.price_limit,
            "spot-margin-trade/collateral": self._data.collateral,
        }
        private: dict[str, Callable[[Account, Mapping[str, str]], object]] = {
            "position/list": lambda account, query: account.list_positions(query),
            "execution/list": lambda account, query: account.list_executions(query),
            "account/transaction-log": lambda account, query: account.list_transactions(query),
            "account/wallet-balance": lambda account, query: account.wallet(query),
            "user/query-api": lambda account, query: account.key_info(query),
            "account/info": lambda account, query: account.info(query),
            "account/fee-rate": lambda account, query: account.fee_rates(self._market, query),
            "spot-margin-trade/position-tiers": lambda _, query: self._data.loan_tiers(query),
        }
        return [
            *(
                web.get(f"/v5/{p}", self.handler(partial(self._public, a)))
                for p, a in public.items()
            ),
            *(self.private_route(path, answer) for path, answer in private.items()),
        ]

    def _public(
        self, answer: Callable[[Mapping[str, str]], object], request: web.Request
    ) -> object:
        return answer(_checked_query(request))

    def _private(
        self, answer: Callable[[Account, Mapping[str, str]], object], request: web.Request
    ) -> object:
        return answer(self.account_of(request), _checked_query(request))

    def private_route(
        self, path: str, answer: Callable[[Account, Mapping[str, str]], object]
    ) -> web.RouteDef:
        return web.get(f"/v5/{path}", self.handler(partial(self._private, answer)))

    def account_of(self, request: web.Request, body: bytes | None = None) -> Account:
        """Whose signed request it is. One with a `body` is an order."""
        key = request.headers.get("X-BAPI-API-KEY")
        accounts = (each for each in self._accounts if key in (each.key, each.trading_key))
        account = next(accounts, self._accounts[0])
        account.check_request(request, body)
        return account

    def handler(self, answer: Callable[[web.Request], object]) -> Handler:
        async def handle(request: web.Request) -> web.Response:
            self.requests.append((time.monotonic(), request.path_qs))
            if (status := self._status()) != 200:
                return web.Response(
                    status=status, text="<html>Refused</html>", content_type="text/html"
                )
            try:
                code, message, result = 0, "OK", answer(request)
            except (Refused, ValueError) as error:
                code, message, result = getattr(error, "code", 10001), str(error), {}
            envelope = {"retCode": code, "retMsg": message, "result": result, "retExtInfo": {}}
            body = msgspec.json.encode(envelope | {"time": int(self.now() * 1000)}, enc_hook=float)
            response = web.Response(body=body, content_type="application/json")
            if code == RATE_LIMITED:  # the limits are for each second
                response.headers["X-Bapi-Limit-Status"] = "0"
                response.headers["X-Bapi-Limit-Reset-Timestamp"] = str(1000 * int(self.now() + 1))
            return response

        return handle

    def _status(self) -> int:
        if len(self.requests) <= _RATE_LIMIT:
            return 200
        return 403 if time.monotonic() - self.requests[-_RATE_LIMIT - 1][0] < _RATE_WINDOW else 200

    def _time(self, query: Mapping[str, str]) -> object:
        return {"timeSecond": str(int(self.now())), "timeNano": str(int(self.now() * 1e9))}

    def _instruments(self, query: Mapping[str, str]) -> object:
        category = query.get("category", "")
        if category == "option":
            return self._options.instruments(self._options_held, query)
        if category not in ("linear", "spot", "inverse"):
            raise Refused(10001, "params error: Illegal category")
        trading = self._listed(category) if query.get("status", "Trading") == "Trading" else []
        rows = [row for row in trading if query.get("symbol") in (None, row["symbol"])]
        paged = (
            {"list": rows}
            if category == "spot"
            else page_of(rows, query, usual=500, most=PAGE_ROWS)
        )
        return {"category": category, **paged}

    def _listed(self, category: str) -> list[dict[str, object]]:
        live = (symbol for symbol in self._market if not 0 < expiry_of(symbol) <= self.now())
        return [instrument(symbol, category) for symbol in live if is_listed(symbol, category)]

    def _tickers(self, query: Mapping[str, str]) -> object:
        return self._options.tickers(self._options_held, query)

    def _deliveries(self, query: Mapping[str, str]) -> object:
        traded = (slot[1] for account in self._accounts for slot in account.positions)
        return self._options.deliveries([*self._market, *traded], query)

    @property
    def _options_held(self) -> list[str]:
        return [slot[1] for account in self._accounts for slot in account.options]

    def _klines(self, query: Mapping[str, str]) -> object:
        symbol, seconds = query.get("symbol", ""), SECONDS.get(query.get("interval", ""))
        if symbol not in self._market:
            raise Refused(10001, "params error: Symbol Is Invalid")
        if not seconds or not self._market[symbol].serves(seconds):
            raise Refused(10001, "params error: Invalid period!")
        now, reach = self.now(), (min(int(query.get("limit", 200)), PAGE_ROWS) - 1) * seconds
        first = round_down(int(query.get("start", 0)) // 1000, seconds)
        # With `start` alone rows run forward from it. Otherwise the newest survive the limit.
        last = int(query["end"]) // 1000 if "end" in query else first + reach if first else int(now)
        last = round_down(min(last, int(now)), seconds)
        candles = self._market[symbol].candles(seconds, max(first, last - reach), last, now)
        numbers = [
            (c.start, c.open, c.high, c.low, c.close, c.volume, c.volume * c.close)
            for c in reversed(candles)
        ]
        # The encoder spells numbers ten times as fast as `str` does.
        rows = msgspec.json.Decoder(float_hook=str).decode(msgspec.json.encode(numbers))
        for row in rows:
            row[0] = str(row[0])
        return {"category": query.get("category", "linear"), "symbol": symbol, "list": rows}


def _checked_query(request: web.Request) -> Mapping[str, str]:
    for name in _REQUIRED.get(request.path, ()):
        if not request.query.get(name):
            raise Refused(10001, f"params error: {name} is required")
    return request.query
