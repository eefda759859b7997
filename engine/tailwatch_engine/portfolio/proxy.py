"""A stand-in for a holding that has a dollar value, and no usable history."""

from dataclasses import dataclass

from tailwatch_engine.core.missing import Missing

PROXY = "proxy"  # the name of the one risk factor that all proxies share


@dataclass(frozen=True)
class Proxy:
    """Its return is that of the factor that it `follows`, if any, plus `share` of the proxy's.

    Of that second part only losses count, so that a proxy never hedges anything.
    """

    price: float
    why: Missing
    share: float = 1.0
    follows: str | None = None
    is_cash: bool = False  # a stablecoin that is on its peg


@dataclass(frozen=True)
class Proxied:
    dollars: float  # negative when short
    price: float
    why: Missing
    follows: str | None = None
