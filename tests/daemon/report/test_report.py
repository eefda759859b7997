from dataclasses import replace

from tailwatch.metrics.exposition import Renderer
from tailwatch.report.readiness import unless_stale, why_not_ready
from tailwatch.simulator.synthetic import synthetic_market
from tests.support.live import Scrape
from tests.support.markets import minutes
from tests.support.reports import report_of


def test_twice_the_assets_publish_at_most_twice_the_series():
    def series(groups):
        market = {
            f"X{seed}{symbol}": bars
            for seed in range(groups)
            for symbol, bars in synthetic_market(seed, 0.5, 0.01).items()
        }
        book = {"positions": [{"symbol": symbol, "size": 1} for symbol in market]}
        report = report_of(market, risk={"horizons": ["5m"]}, portfolios={"all": book})
        scrape = Scrape(Renderer().render(report).decode())
        assert scrape.all("var_usd")
        assert scrape.all("copula_rho")
        return len(scrape.samples)

    assert series(8) <= 2 * series(4)


def test_a_report_that_was_never_replaced_stops_giving_figures():
    report = report_of(minutes(), risk={"horizons": ["5m"], "pairs": []})
    assert Scrape(Renderer().render(unless_stale(report)).decode()).all("var_usd")
    frozen = unless_stale(replace(report, made=report.made - 60))
    scrape = Scrape(Renderer().render(frozen).decode())
    assert scrape.all("var_usd") == scrape.all("stress_loss_usd") == scrape.all("price_usd") == []
    assert "has not been recomputed" in why_not_ready(frozen)[0]
