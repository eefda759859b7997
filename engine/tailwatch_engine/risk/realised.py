"""What portfolios really lost, to set beside what was forecast."""

from collections.abc import Mapping

from tailwatch_engine.core.numeric import floats
from tailwatch_engine.portfolio.positions import Portfolio, Position
from tailwatch_engine.portfolio.valuation import Valuation
from tailwatch_engine.risk.results import Forecast, RealisedLoss


def realised_loss(
    exposures: Mapping[str, float],
    positions: tuple[Position, ...],
    start: Mapping[str, float],
    end: Mapping[str, float],
    time: float,
    horizon: int,
) -> float | None:
    """From the prices at `time` to those a horizon later. None if one of them is absent.

    `exposures` and `positions` are those of a `PortfolioRisk`.
    """
    if not (exposures.keys() <= start.keys() and exposures.keys() <= end.keys()):
        return None
    held = Portfolio("held", positions) if positions else Portfolio.of_weights(exposures)
    valuation = Valuation(held, {factor: start[factor] for factor in exposures}, time, horizon)
    return valuation.loss(floats([end[factor] / start[factor] - 1 for factor in exposures]))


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
    moves = {s: now.prices[s] / price - 1 for s, price in then.prices.items() if s in now.prices}
    # If no price has moved at all, the feed has stalled.
    return moves if any(moves.values()) else {}
