"""Real prices at their worst. Each figure is finite and sane, or is missing with its reason."""

import pytest

from tailwatch.files.prices import read_prices
from tailwatch_engine import Portfolio, Replay
from tailwatch_engine.core.times import parse_time
from tests.support.markets import config


@pytest.mark.parametrize(
    ("folder", "symbols", "horizon", "span", "causes"),
    [
        (
            "binance-spot-1m-2021-05",
            "BTCUSDT BTTUSDT",
            300,
            "2021-04-25T02:00 2021-04-25T12:00",
            {None},
        ),
        (
            "binance-spot-1m-2021-05",
            "BTCUSDT DOGEUSDT",
            300,
            "2021-05-19T10:00 2021-05-19T18:00",
            {None},
        ),
        ("bybit-linear-1m-2025-06", "BNBUSDT", 300, "2025-06-14 2025-06-16", {None}),
        (
            "bybit-linear-15m",
            "BTCUSDT WIFUSDT",
            3600,
            "2024-01-10 2024-01-20",
            {"short_history", None},
        ),
        (
            "binance-perp-1d-delisted",
            "FTTUSDT RAYUSDT",
            86_400,
            "2022-10-01 2023-03-01",
            {None, "stopped"},
        ),
    ],
    ids=["outage", "crash", "tradeless minutes", "late listing", "delisting"],
)
def test_awkward_data(market_data, folder, symbols, horizon, span, causes):
    bars = read_prices(market_data / folder, symbols.split())
    book = Portfolio.of_weights(dict.fromkeys(bars, 1 / len(bars)))
    settings = config(
        bars, portfolios=(book,), horizons=(horizon,), finest_bar=next(iter(bars.values())).seconds
    )
    risks = [
        forecast.portfolios[0]
        for forecast in Replay(settings, bars).walk(*map(parse_time, span.split()))
    ]
    reasons = [risk.missing or next((p.why for p in risk.proxied.values()), None) for risk in risks]
    assert {why and why.cause for why in reasons} == causes
    assert all(risk.in_doubt for risk in risks if risk.proxied)
    assert all(len(risk.measures) == (0 if risk.missing else 2) for risk in risks)
    assert all(1e-4 < m.var < m.cvar < 1 for risk in risks for m in risk.measures)
