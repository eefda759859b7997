"""The arguments of `analyze allocate`, checked and with their defaults filled in."""

from collections.abc import Sequence
from dataclasses import replace

from tailwatch.cli.inputs import Source, Study, assignments, load_symbols, number
from tailwatch.cli.options import Model
from tailwatch.core.suggest import did_you_mean
from tailwatch_engine.core.errors import InputError, error_context
from tailwatch_engine.core.numeric import floats
from tailwatch_engine.core.times import DAY, HOUR, MINUTE, parse_duration, round_down
from tailwatch_engine.monitor.config import MonitorConfig
from tailwatch_engine.risk.allocation import check_bounds

Range = tuple[float, float]

_HORIZONS = (DAY, HOUR, 5 * MINUTE)
_ENOUGH_HORIZONS, _WALKED_HORIZONS = 300, 364
_MOST_WEIGHT = 100


def load(
    data: Source,
    symbols: str | None,
    horizon: str | None,
    confidence: float,
    model: Model,
    draws: int | None,
) -> Study:
    bars = load_symbols(data, symbols, every=True)
    if len(bars) < 2:
        raise InputError(
            f"{data.path}: an allocation needs two symbols, not only {', '.join(bars)}"
        )
    bar = next(iter(bars.values())).seconds
    held = min(each.end for each in bars.values()) - min(each.starts[0] for each in bars.values())
    suitable = (h for h in _HORIZONS if h % bar == 0 and held >= _ENOUGH_HORIZONS * h)
    with error_context("--horizon"):
        seconds = parse_duration(horizon) if horizon else next(suitable, bar)
    config = MonitorConfig(
        symbols=tuple(bars),
        portfolios=(),
        horizons=(seconds,),
        confidences=(confidence,),
        model=model.value,
        finest_bar=bar,
        pairs=(),
    )
    return Study(bars, config if draws is None else replace(config, draws=draws))


def ranges(
    least: str, most: str, texts: Sequence[str], study: Study
) -> tuple[Range, dict[str, Range]]:
    """The usual range of a weight, and the symbols' own."""
    usual = number("--min-weight", least), number("--max-weight", most)
    _check("--min-weight and --max-weight", usual)
    own = {}
    for symbol, text in assignments("--bounds", texts, "BTCUSDT=0.1:0.5").items():
        low, colon, high = text.partition(":")
        if symbol not in study.bars:
            hint = did_you_mean(symbol, list(study.bars))
            raise InputError(f"--bounds: {symbol} is not among the symbols{hint}")
        if not colon:
            raise InputError(f"--bounds: {symbol}: {text!r} is not a range such as 0.1:0.5")
        own[symbol] = number(f"--bounds: {symbol}", low), number(f"--bounds: {symbol}", high)
        _check(f"--bounds: {symbol}", own[symbol])
    check_bounds(*floats([own.get(symbol, usual) for symbol in study.bars]).T)
    return usual, own


def _check(flag: str, bounds: Range) -> None:
    if not -_MOST_WEIGHT <= bounds[0] <= bounds[1] <= _MOST_WEIGHT:
        raise InputError(
            f"{flag}: {bounds[0]:g} to {bounds[1]:g} is not a range within ±{_MOST_WEIGHT}"
        )


def cost(fee: float, slippage: float) -> float:
    for flag, share in (("--fee", fee), ("--slippage", slippage)):
        if not 0 <= share < 0.1:
            raise InputError(f"{flag}: it is a share from 0 to 0.1, not {share}")
    return fee + slippage


def span(study: Study, start: str | None, end: str | None) -> tuple[int, int]:
    """By default the walk leaves at least half of the data as history."""
    if start:
        return study.span(start, end)
    born, last = study.span("1970-01-01", end)
    walked = min(_WALKED_HORIZONS * study.horizon, max(last - born, 0) // 2)
    return round_down(last - walked, study.horizon), last
