from dataclasses import replace

from tailwatch.books.keeper import book_in
from tailwatch.plan import monitor_config
from tailwatch.publish import exposition
from tailwatch.publish.report import Report
from tailwatch.settings_file import validate_settings
from tailwatch.simulator.synthetic import START
from tailwatch_engine import Replay
from tests.support.live import Scrape
from tests.support.markets import minutes


def test_a_report_that_was_never_replaced_stops_giving_figures():
    settings = validate_settings({"risk": {"horizons": ["5m"], "pairs": []}}, "test")
    books = {"example": book_in(settings.portfolios["example"])}
    config = monitor_config(settings, books, settings.instruments)
    replay = Replay(config, minutes())
    replay.advance_to(START)
    report = Report(settings, "synthetic", config, replay.monitor.snapshot(), books)
    assert Scrape(exposition.render(report.current()).decode()).all("var_usd")
    frozen = replace(report, made=report.made - 60).current()
    scrape = Scrape(exposition.render(frozen).decode())
    assert scrape.all("var_usd") == scrape.all("stress_loss_usd") == scrape.all("price_usd") == []
    assert "has not been recomputed" in frozen.why_not_ready()[0]
