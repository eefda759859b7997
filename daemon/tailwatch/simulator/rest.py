"""The simulated exchange's REST API."""

import time
from collections import deque
from collections.abc import Callable, Mapping
from urllib.parse import quote

from aiohttp import web
from aiohttp.typedefs import Handler

from tailwatch.bybit.wire import PAGE_ROWS, SECONDS
from tailwatch.simulator.faults import Faults
from tailwatch.simulator.playback import Playback
from tailwatch_engine.times import round_down

_RATE_LIMIT, _RATE_WINDOW = 600, 5.0
_REQUESTS_KEPT = 10_000


class _BadParameter(Exception):
    pass


class RestApi:
    def __init__(
        self, market: Mapping[str, Playback], now: Callable[[], float], faults: Faults
    ) -> None:
        self.requests: deque[tuple[float, str]] = deque(maxlen=_REQUESTS_KEPT)  # monotonic, URL
        self._market, self._now, self._faults = market, now, faults

    def routes(self) -> list[web.RouteDef]:
        answers = {"time": self._time, "instruments-info": self._instruments, "kline": self._klines}
        return [
            web.get(f"/v5/market/{path}", self._handler(answer)) for path, answer in answers.items()
        ]

    def _handler(self, answer: Callable[[Mapping[str, str]], object]) -> Handler:
        async def handle(request: web.Request) -> web.Response:
            self.requests.append((time.monotonic(), request.path_qs))
            status = self._faults.rest_statuses.popleft() if self._faults.rest_statuses else 200
            if len(self.requests) > _RATE_LIMIT and (
                time.monotonic() - self.requests[-_RATE_LIMIT - 1][0] < _RATE_WINDOW
            ):
                status = 403
            if status != 200:
                return web.Response(
                    status=status, text="<html>Refused</html>", content_type="text/html"
                )
            try:
                code, message, result = 0, "OK", answer(request.query)
            except (_BadParameter, ValueError) as error:
                code, message, result = 10001, f"params error: {error}", {}
            envelope = {"retCode": code, "retMsg": message, "result": result, "retExtInfo": {}}
            return web.json_response(envelope | {"time": int(self._now() * 1000)})

        return handle

    def _time(self, query: Mapping[str, str]) -> object:
        return {"timeSecond": str(int(self._now())), "timeNano": str(int(self._now() * 1e9))}

    def _instruments(self, query: Mapping[str, str]) -> object:
        category = query.get("category")
        if category not in ("linear", "spot"):
            raise _BadParameter("Illegal category")
        rows = [
            {
                "symbol": symbol,
                "status": "Trading",
                "baseCoin": symbol.removesuffix("USDT"),
                "quoteCoin": "USDT",
            }
            for symbol in self._market
            if query.get("symbol", symbol) == symbol
        ]
        if category == "spot":
            return {"category": category, "list": rows}
        first = int(query.get("cursor", "first=0").removeprefix("first="))
        last = first + min(int(query.get("limit", 500)), PAGE_ROWS)
        contract = {"contractType": "LinearPerpetual", "settleCoin": "USDT", "deliveryTime": "0"}
        cursor = quote(f"first={last}") if last < len(rows) else ""
        return {
            "category": category,
            "list": [r | contract for r in rows[first:last]],
            "nextPageCursor": cursor,
        }

    def _klines(self, query: Mapping[str, str]) -> object:
        symbol, seconds = query.get("symbol", ""), SECONDS.get(query.get("interval", ""))
        if symbol not in self._market or symbol in self._faults.broken_history:
            raise _BadParameter("Symbol Is Invalid")
        if not seconds or not self._market[symbol].serves(seconds):
            raise _BadParameter("Invalid period!")
        now, reach = self._now(), (min(int(query.get("limit", 200)), PAGE_ROWS) - 1) * seconds
        first = round_down(int(query.get("start", 0)) // 1000, seconds)
        # With `start` alone rows run forward from it. Otherwise the newest survive the limit.
        last = int(query["end"]) // 1000 if "end" in query else first + reach if first else int(now)
        last = round_down(min(last, int(now)), seconds)
        rows = [
            [
                str(x)
                for x in (c.start, c.open, c.high, c.low, c.close, c.volume, c.volume * c.close)
            ]
            for c in reversed(
                self._market[symbol].candles(seconds, max(first, last - reach), last, now)
            )
        ]
        return {"category": query.get("category", "linear"), "symbol": symbol, "list": rows}
