"""From an error to what went wrong, in plain words, and what to do about it."""

import aiohttp
from websockets.exceptions import ConnectionClosed, InvalidMessage, InvalidStatus

from tailwatch.bybit.rest import RATE_LIMIT_CODES, RestError
from tailwatch.bybit.stream import Unanswered
from tailwatch.bybit.wire import WireError
from tailwatch.core.failures import BAD_TLS, NO_HOST, REFUSED, why_unanswered
from tailwatch.doctor.findings import REPORT_IT, Fault
from tailwatch.doctor.redaction import Redactor

REGION_CODES = (10009, 10024)
_WRONG_KEY = (
    "Check that api_key was copied whole, and is for this network: mainnet, testnet and demo "
    "trading each have their own keys."
)
_EXPIRED = "Make a new read-only key. One that is bound to an IP address does not expire."
KEY_REMEDIES = {
    10003: _WRONG_KEY,
    10004: "Check api_secret. The key must be a system-generated one: RSA keys are not supported.",
    10007: _WRONG_KEY,
    10010: "Add this machine's public address to the key's IP list, on Bybit's API page.",
    33004: _EXPIRED,
    -2015: _EXPIRED,
}
_REGION = (
    "Bybit does not serve some countries, such as the US and mainland China. Run Tailwatch where "
    "it does, or use the regional host that your account belongs to."
)
_SLOW_DOWN = "Lower bybit.requests_per_second, or stop other programs that share the limit."
_LATER = "The fault is at Bybit, or at a proxy on the way. Try again in a few minutes."
_BY_CODE = {
    **KEY_REMEDIES,
    **dict.fromkeys(REGION_CODES, _REGION),
    **dict.fromkeys(RATE_LIMIT_CODES, _SLOW_DOWN),
    **dict.fromkeys((10000, 10016), _LATER),
    10002: "Requests are signed by Bybit's clock, so this one took over 5 s. Check the network.",
    10005: "On Bybit's API page, let the key read the unified account's positions and assets.",
}
_BY_STATUS = {
    401: _WRONG_KEY,
    403: f"{_REGION} If this address has broken the rate limit, leave it idle for ten minutes.",
    429: _SLOW_DOWN,
    451: _REGION,
}


def explain(error: Exception, setting: str, redactor: Redactor) -> Fault:
    """`setting` names the URL that was tried."""
    if isinstance(error, InvalidStatus):
        return _refused(error.response.status_code, "the handshake", setting)
    if isinstance(error, Unanswered):
        remedy = f"Check {setting}, and that no proxy on the way holds back WebSocket frames."
        if "login" in str(error):
            remedy = f"Check the key and its secret, and that {setting} is of their network."
        return Fault(redactor.quote(str(error)), remedy)
    if not isinstance(error, RestError):
        return _unanswered(error, setting, redactor)
    path = str(error).partition(": ")[0]
    if error.status:
        return _refused(error.status, redactor.quote(path), setting)
    if error.cause and not isinstance(error.cause, WireError):
        return _unanswered(error.cause, setting, redactor)
    remedy = _BY_CODE.get(error.code or 0, REPORT_IT)
    if error.cause:
        remedy = (
            f"Check that {setting} is Bybit's API. If it is, its replies have changed. {remedy}"
        )
    return Fault(redactor.quote(str(error)), remedy, error.code)


def _refused(status: int, what: str, setting: str) -> Fault:
    wrong_url = f"Check {setting}. It is a scheme and a host, with no path such as /v5."
    remedy = _BY_STATUS.get(status, _LATER if status >= 500 else wrong_url)
    return Fault(f"{what} got HTTP {status}", remedy, status=status)


def _unanswered(error: Exception, setting: str, redactor: Redactor) -> Fault:
    if not isinstance(
        error, aiohttp.ClientError | InvalidMessage | ConnectionClosed | OSError | EOFError
    ):
        return Fault(redactor.quote(f"{type(error).__name__}: {error}"), REPORT_IT)
    why, reach = why_unanswered(error), f"Check {setting}, and any firewall or proxy on the way."
    remedies = {
        NO_HOST: f"Check {setting}, and this machine's DNS.",
        BAD_TLS: f"Check the scheme of {setting}, and this machine's clock. Behind a proxy that "
        "inspects TLS, set SSL_CERT_FILE to its certificate.",
        REFUSED: f"Check that the server is up, and the port in {setting}.",
    }
    return Fault(why, remedies.get(why.partition(":")[0], reach))
