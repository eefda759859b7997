"""What portfolios really lost, to set beside what was forecast."""

from collections.abc import Iterable, Mapping

from tailwatch_engine.core.numeric import floats
from tailwatch_engine.portfolio.option import Option, QuotedOption
from tailwatch_engine.portfolio.positions import Portfolio, Position
from tailwatch_engine.portfolio.valuation import Valuation
from tailwatch_engine.risk.results import Forecast, PortfolioRisk, RealisedLoss


def realised_loss(
    exposures: Mapping[str, float],
    positions: tuple[Position, ...],
    start: Mapping[str, float],
    end: Mapping[str, float],
    time: float,
    horizon: int,
) -> float | None:
    """From the prices at `time` to those a horizon later. None if one of them is absent.

    `exposures` and `positions` are those of a `PortfolioRisk`. An option's value is among the
    prices at the `end`, under its own symbol.
    """
    held = [p for p in positions if not isinstance(p.instrument, QuotedOption)]
    marks = {}
    for position in positions:
        if isinstance(option := position.instrument, QuotedOption) and option.years > 0:
            marks[position.symbol] = option.mark
            held.append(Position(position.symbol, position.size))
    if not (exposures.keys() <= start.keys() and exposures.keys() | marks.keys() <= end.keys()):
        return None
    if not positions:
        return 0.0 - sum(dollars * (end[f] / start[f] - 1) for f, dollars in exposures.items())
    # An option's price is observed, so it is a factor. Its level is 1, since its mark may be 0.
    levels = {factor: start[factor] for factor in exposures} | dict.fromkeys(marks, 1.0)
    moves = [end[f] - marks[f] if f in marks else end[f] / start[f] - 1 for f in levels]
    return Valuation(Portfolio("held", tuple(held)), levels, time, horizon).loss(floats(moves))


def options_held(risks: Iterable[PortfolioRisk]) -> dict[str, Option]:
    positions = (position for risk in risks for position in risk.positions)
    return {
        p.symbol: p.instrument.option for p in positions if isinstance(p.instrument, QuotedOption)
    }


def realised_losses(then: Forecast, now: Forecast) -> tuple[RealisedLoss, ...]:
    """What each portfolio lost between two forecasts, on the positions held at the first."""
    end = now.prices if realised_moves(then, now) else {}
    found = []
    for risk in then.portfolios:
        loss = realised_loss(
            risk.exposures, risk.positions, then.prices, end, then.time, then.horizon
        )
        if risk.measures and loss is not None:
            found.append(RealisedLoss(risk.portfolio, loss, risk.measures))
    return tuple(found)


def realised_moves(then: Forecast, now: Forecast) -> dict[str, float]:
    """Empty unless the forecasts are one horizon apart."""
    if now.time - then.time != now.horizon:
        return {}
    # The prices also hold options' values, which move with time alone.
    known = (
        then.prices.keys()
        & now.prices.keys()
        & set(then.outlook.symbols if then.outlook else then.prices)
    )
    moves = {s: now.prices[s] / price - 1 for s, price in then.prices.items() if s in known}
    # If no price has moved at all, the feed has stalled.
    return moves if any(moves.values()) else {}
