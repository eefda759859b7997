"""A Bybit account, read with a signed key. Nothing here can place an order."""

import hashlib
import hmac
from dataclasses import dataclass

import msgspec
from pydantic import SecretStr

from tailwatch.bybit import wire
from tailwatch.bybit.rest import Rest, RestError

_WINDOW = "5000"
_BAD_TIMESTAMP = 10002
_TRIES = 3
_LISTS = (("linear", "USDT"), ("linear", "USDC"), ("inverse", ""), ("option", ""))


@dataclass(frozen=True)
class Statement:
    positions: list[wire.PositionRow]
    wallet: wire.Wallet


class Account:
    """Signs by the exchange's clock as last heard, so the wall clock may be wrong by any amount."""

    def __init__(self, rest: Rest, key: SecretStr, secret: SecretStr) -> None:
        self._rest, self._key, self._secret = rest, key, secret

    async def can_trade(self) -> bool:
        return not (await self._get("/v5/user/query-api", {}, wire.KeyInfo)).read_only

    async def statement(self) -> Statement:
        """Every position and the wallet, or an error. Half of them is never returned."""
        positions: list[wire.PositionRow] = []
        for category, coin in _LISTS:
            query = {"category": category, "settleCoin": coin, "limit": "200"}
            rows = await self._rest.every_row(
                query, lambda q: self._get("/v5/position/list", q, wire.Page[wire.PositionRow])
            )
            positions += [msgspec.structs.replace(row, category=category) for row in rows]
        wallets = await self._get(
            "/v5/account/wallet-balance", {"accountType": "UNIFIED"}, wire.Page[wire.Wallet]
        )
        if not wallets.rows:
            raise RestError("the account has no unified wallet")
        return Statement(positions, wallets.rows[0])

    def login(self) -> str:
        """The first frame on the private stream."""
        expires = self._rest.now() + 10_000
        return wire.request(
            "auth",
            "auth",
            [self._key.get_secret_value(), expires, self._sign(f"GET/realtime{expires}")],
        )

    def redact(self, text: str) -> str:
        """Bybit quotes the key in some of its errors."""
        return text.replace(self._key.get_secret_value(), "***")

    def _sign(self, text: str) -> str:
        return hmac.new(
            self._secret.get_secret_value().encode(), text.encode(), hashlib.sha256
        ).hexdigest()

    def _headers(self, query: str) -> dict[str, str]:
        key, timestamp = self._key.get_secret_value(), str(self._rest.now())
        return {
            "X-BAPI-API-KEY": key,
            "X-BAPI-TIMESTAMP": timestamp,
            "X-BAPI-RECV-WINDOW": _WINDOW,
            "X-BAPI-SIGN": self._sign(timestamp + key + _WINDOW + query),
        }

    async def _get(self, path: str, query: dict[str, str], kind: type[wire.Result]) -> wire.Result:
        for _ in range(_TRIES):
            try:
                return (await self._rest.get(path, query, kind, self._headers))[0]
            except RestError as error:
                failure = RestError(self.redact(str(error)), error.code)
                if error.code != _BAD_TIMESTAMP:  # that refusal itself sets the clock right
                    break
        raise failure
