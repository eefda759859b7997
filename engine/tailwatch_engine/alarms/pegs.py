"""Has a stablecoin left its peg?"""

from collections.abc import Mapping

from tailwatch_engine.alarms.kinds import Alarm, Kind, Reading


def check_pegs(
    time: int, horizon: int, prices: Mapping[str, float], tolerance: float
) -> tuple[list[Alarm], list[Reading]]:
    """Either way counts: a coin priced in USDT rises when USDT itself loses its peg."""
    alarms, readings = [], []
    for symbol, price in prices.items():
        gap = price - 1
        readings.append(Reading(Kind.PEG_LOST, symbol, horizon, abs(gap) / tolerance))
        if abs(gap) >= tolerance:
            side = "under" if gap < 0 else "over"
            summary = f"{symbol} has lost its peg: at {price:.4f} it is {abs(gap):.1%} {side} 1."
            evidence = {"price": price, "tolerance": tolerance}
            alarms.append(Alarm(time, Kind.PEG_LOST, symbol, horizon, summary, evidence))
    return alarms, readings
