"""The text of a first settings file, and of the file that holds its keys."""

import re
from dataclasses import dataclass

from tailwatch.cli.options import ACCOUNT, SIMULATOR_PORT, Network
from tailwatch.core.symbols import instrument_key
from tailwatch.core.toml import toml_pairs, toml_value
from tailwatch.settings.books import UNSET_KEY
from tailwatch.settings.sections import BybitSettings
from tailwatch_engine.core.errors import InputError

EXAMPLE_POSITIONS, EXAMPLE_EQUITY = "BTCUSDT=1,ETHUSDT=-10", 100_000.0

_MAINNET = BybitSettings()
# Each network's name, its REST URL, and its public streams' URL.
_NETWORKS = {
    Network.mainnet: ("Bybit's main network", _MAINNET.rest_url, _MAINNET.ws_url),
    Network.testnet: (
        "Bybit's testnet, whose prices are not real",
        "https://api-testnet.bybit.com",
        "wss://stream-testnet.bybit.com",
    ),
    Network.demo: ("Bybit's demo trading", "https://api-demo.bybit.com", _MAINNET.ws_url),
    Network.simulator: (
        f"the SIMULATED exchange: tailwatch simulate --port {SIMULATOR_PORT}",
        f"http://127.0.0.1:{SIMULATOR_PORT}",
        f"ws://127.0.0.1:{SIMULATOR_PORT}",
    ),
}
_STREAM_NOTES = {Network.demo: " # its public streams are the main network's"}
_STATE_NOTES = {Network.simulator: " Delete it whenever the simulator starts afresh."}

_SETTINGS = """\
# Settings for {network}.
# docs/reference/settings.md lists them all. The environment overrides this file:
# TAILWATCH_LISTEN sets listen, and TAILWATCH_BYBIT__REST_URL sets bybit.rest_url.

# The status page, the API and /metrics.
listen = "127.0.0.1:9753"
# One daemon to a folder.{state_note}
state_dir = "{state}"
{secrets}
[bybit]
rest_url = "{rest_url}"
ws_url = "{ws_url}"{stream_note}

[risk]
horizons = ["5m", "1h", "24h"]
confidences = [0.95, 0.99]

[portfolios.main]
{book}
# A limit that is broken raises an alert. These are a start: set your own.
limits = [
{limits}]

# The whole firm. Give each further account or book a portfolio, and list it here.
[portfolios.firm]
members = ["main"]
limits = [{{ measure = "gross", max_usd = 5_000_000, note = "A start: set your own" }}]

# BTC falls by 15% in an hour, and the model moves everything else.
[scenarios.btc_crash]
horizon = "1h"
shocks = {{ BTCUSDT = "-15%" }}

# Alerts are posted straight to each of these.
{alertmanager}

# When a limit stays broken, propose the cheapest trade that mends it. No order is placed.
# [hedging]
# instruments = ["BTCUSDT"]
"""
_LIMITS_ON_EQUITY = """\
  # The mean loss in the worst 1% of hours, and the loss in the crash, as shares of equity.
  { measure = "cvar", horizon = "1h", confidence = 0.99, max_equity_share = 0.1 },
  { measure = "stress", scenario = "btc_crash", max_equity_share = 0.5 },
  # A bad case of the crash must not liquidate it.
  { measure = "margin_left", scenario = "btc_crash", statistic = "p95", min_usd = 0 },
  # Nor must any real crash since 2019. This one also sees how far small coins fall.
  { measure = "margin_left", scenario = "worst_crash", min_usd = 0 },
  { measure = "liquidation_chance", horizon = "1h", max_ratio = 0.01 },
  { measure = "margin_rate", max_ratio = 0.5 }, # Bybit liquidates at 1
"""
_LIMITS_IN_DOLLARS = """\
  # The mean loss in the worst 1% of hours, and the loss in the crash.
  { measure = "cvar", horizon = "1h", confidence = 0.99, max_usd = 10_000 },
  { measure = "stress", scenario = "btc_crash", max_usd = 50_000 },
  # The worst point of the worst real crash since 2019.
  { measure = "stress", scenario = "worst_crash", max_usd = 100_000 },
"""


@dataclass(frozen=True)
class Answers:
    network: Network
    positions: dict[str, float] | None  # None to follow an account
    equity: float | None = None
    alertmanager: str = ""


def parse_positions(text: str) -> dict[str, float]:
    sizes = {}
    for part in filter(None, re.split(r"[,;\s]+", re.sub(r"\s*=\s*", "=", text))):
        symbol, _, size = part.partition("=")
        if not re.fullmatch(r"[-+]?(\d{1,15}\.?\d*|\.\d+)", size):
            raise InputError(f"{part!r} is not a position: write them as in {EXAMPLE_POSITIONS}")
        if (key := instrument_key(symbol)) in sizes:
            raise InputError(f"{key} is given twice")
        sizes[key] = float(size)
    if not sizes:
        raise InputError(f"no position is given: write them as in {EXAMPLE_POSITIONS}")
    return sizes


def settings_text(answers: Answers, secrets_file: str) -> str:
    network, follows = answers.network, answers.positions is None
    name, rest_url, ws_url = _NETWORKS[network]
    secrets = f"# The account's key is kept apart.\nsecrets_file = {toml_value(secrets_file)}\n"
    peers = (
        f"[alertmanager]\nurls = {toml_value([answers.alertmanager or 'http://127.0.0.1:9093'])}"
    )
    return _SETTINGS.format(
        network=name,
        state="state" if network == Network.mainnet else f"state-{network}",
        state_note=_STATE_NOTES.get(network, ""),
        secrets=secrets * follows,
        rest_url=rest_url,
        ws_url=ws_url,
        stream_note=_STREAM_NOTES.get(network, ""),
        book=_book(answers),
        limits=_LIMITS_ON_EQUITY if follows or answers.equity else _LIMITS_IN_DOLLARS,
        alertmanager=peers if answers.alertmanager else re.sub("(?m)^", "# ", peers),
    )


def _book(answers: Answers) -> str:
    if answers.positions is None:
        return f'# Positions, equity and margin come from this account.\naccount = "{ACCOUNT}"'
    rows = (f"  {toml_value({'symbol': s, 'size': n})}," for s, n in answers.positions.items())
    equity = "# equity_usd = 100_000 # with it there are margin figures, and limits on them"
    if answers.equity is not None:
        equity = f"equity_usd = {answers.equity!r}".removesuffix(".0")
    sizes = '# Sizes are in coins, and negative when short. A coin itself is "spot:BTCUSDT".'
    return "\n".join([sizes, "positions = [", *rows, "]", equity])


def _first_keys(network: Network) -> dict[str, str]:
    if network == Network.simulator:
        return {"api_key": "simulated-key", "api_secret": "simulated-secret"}
    return {"api_key": UNSET_KEY, "api_secret": UNSET_KEY}


def secrets_text(network: Network) -> str:
    variable = f"TAILWATCH_ACCOUNTS__{ACCOUNT.upper()}__API"
    lines = (
        "# A read-only key. Keep this file out of version control.",
        f"# {variable}_KEY and {variable}_SECRET override it.",
        f"[accounts.{ACCOUNT}]",
        *toml_pairs(_first_keys(network)),
    )
    return "\n".join(lines) + "\n"
