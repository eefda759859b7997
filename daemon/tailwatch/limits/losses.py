"""The measures of what a portfolio has already lost. No hedge can mend them."""

from tailwatch.core.profit import Profit
from tailwatch.limits.measure import Figures, LimitMeasure


class DailyLoss(LimitMeasure):
    name = "daily_loss"
    is_on_profit = True

    def read(self, report: Figures) -> float | None:
        profit = report.profits.get(self.portfolio)
        return max(-profit.day, 0.0) if isinstance(profit, Profit) else None


class Drawdown(LimitMeasure):
    name = "drawdown"
    is_on_profit = True

    def read(self, report: Figures) -> float | None:
        profit = report.profits.get(self.portfolio)
        return profit.drawdown if isinstance(profit, Profit) else None
