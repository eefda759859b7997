"""A daemon that follows the simulated account, and what that account holds."""

from tailwatch.core.symbols import instrument_key
from tailwatch.simulator.ledger import Fill
from tests.support.live import until


def keys_of(name):
    return {"api_key": f"{name}-key", "api_secret": f"{name}-secret"}


KEYS = keys_of("simulated")


def carry(coins, coin="BTC"):
    """The legs that buy spot and sell the perpetual."""
    return Fill("spot", f"{coin}USDT", coins), Fill("linear", f"{coin}USDT", -coins)


def sizes_in(state):
    """A state of the exchange's ledger, by instrument. Cash is left out."""
    sizes = {f"spot:{coin}USDT": n for coin, n in state.coins.items() if not coin.startswith("USD")}
    for (category, symbol, _), held in state.positions.items():
        key = instrument_key(symbol, category)
        sizes[key] = sizes.get(key, 0) + held.size
    return rounded(sizes)


def rounded(sizes):
    return {key: round(size, 6) for key, size in sizes.items() if round(size, 6)}


async def followed(client):
    """Wait until the private stream is subscribed, and the book is not in doubt."""
    await until(lambda: any("position" in c.topics for c in client.exchange.streams.clients))
    await client.when("risk_in_doubt", lambda doubt: not doubt, portfolio="main")
