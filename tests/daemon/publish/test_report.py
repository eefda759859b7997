from dataclasses import replace

from tailwatch.books.keeper import book_in
from tailwatch.plan import monitor_config
from tailwatch.publish import exposition
from tailwatch.publish.report import Report
from tailwatch.settings_file import validate_settings
from tailwatch.simulator.synthetic import START, synthetic_market
from tailwatch_engine import Replay
from tests.support.live import Scrape
from tests.support.markets import minutes


def report_of(market, **values):
    settings = validate_settings(values, "test")
    books = {name: book_in(portfolio) for name, portfolio in settings.portfolios.items()}
    config = monitor_config(settings, books, settings.instruments)
    replay = Replay(config, market)
    replay.advance_to(START)
    return Report(settings, "synthetic", config, replay.monitor.snapshot(), books)


def test_twice_the_assets_publish_at_most_twice_the_series():
    def series(groups):
        market = {
            f"X{seed}{symbol}": bars
            for seed in range(groups)
            for symbol, bars in synthetic_market(seed, 0.5, 0.01).items()
        }
        book = {"positions": [{"symbol": symbol, "size": 1} for symbol in market]}
        report = report_of(market, risk={"horizons": ["5m"]}, portfolios={"all": book})
        scrape = Scrape(exposition.render(report).decode())
        assert scrape.all("var_usd")
        assert scrape.all("copula_rho")
        return len(scrape.samples)

    assert series(8) <= 2 * series(4)


def test_a_report_that_was_never_replaced_stops_giving_figures():
    report = report_of(minutes(), risk={"horizons": ["5m"], "pairs": []})
    assert Scrape(exposition.render(report.current()).decode()).all("var_usd")
    frozen = replace(report, made=report.made - 60).current()
    scrape = Scrape(exposition.render(frozen).decode())
    assert scrape.all("var_usd") == scrape.all("stress_loss_usd") == scrape.all("price_usd") == []
    assert "has not been recomputed" in frozen.why_not_ready()[0]
