import pytest

from tailwatch.files.prices import read_prices
from tailwatch.simulator.synthetic import START
from tailwatch_engine import Listing, Portfolio, Replay
from tailwatch_engine.core.times import format_time, parse_time
from tailwatch_engine.data.price_filter import Quote
from tests.support.markets import config, whole_account

USDC = "spot:USDCUSDT"


@pytest.mark.parametrize(("price", "lost"), [(0.995, False), (0.985, True), (1.02, True)])
@pytest.mark.parametrize("history", [86_400, 600], ids=["found", "named"])
def test_a_peg_is_watched_within_the_bar(price, lost, history):
    bars = {USDC: whole_account()[USDC].between(START - history, START)}
    listings = {USDC: Listing(USDC, "USDC", is_peg=True)} if history == 600 else {}
    replay = Replay(config(bars, listings=listings, alarm_kinds={"peg_lost"}), bars)
    replay.advance_to(START)
    replay.monitor.watch({USDC: Quote(START + 5, price)})
    assert [alarm.subject for alarm in replay.monitor.alarms().active] == [USDC] * lost


@pytest.mark.parametrize(
    ("file", "span", "lost", "worst"),
    [
        (
            "kraken-USDCUSD-2023-03",
            "2023-03-10T12:00 2023-03-11T09:00",
            "2023-03-11T0",
            "2023-03-11T08:00",
        ),
        (
            "binance-USDEUSDT-2025-10",
            "2025-10-10T12:00 2025-10-11",
            "2025-10-10T21:",
            "2025-10-10T22:00",
        ),
    ],
)
def test_real_depegs_raise_one_alarm_and_the_var(market_data, file, span, lost, worst):
    (bars,) = read_prices(market_data / f"depeg-1m/{file}.csv.gz").values()
    settings = config(["X"], portfolios=(Portfolio.of_weights({"X": 1}),))
    start, end = map(parse_time, span.split())
    incidents = Replay(settings, {"X": bars}).incidents(start, end)
    (alarm,) = [each.alarms[0] for each in incidents if each.alarms[0].kind == "peg_lost"]
    assert format_time(alarm.time).startswith(lost)
    calm, *_, broken = Replay(settings, {"X": bars}).walk(start, parse_time(worst))
    assert calm.portfolios[0].measures[1].var < 0.001 < 0.01 < broken.portfolios[0].measures[1].var
