"""A report made without a daemon."""

from tailwatch.books.firms import Firms
from tailwatch.books.stated import stated_book
from tailwatch.files.settings import validate_settings
from tailwatch.report.report import Report
from tailwatch.service.plan import monitor_config
from tailwatch.simulator.synthetic import START
from tailwatch_engine import Replay


def report_of(market, **values):
    settings = validate_settings(values, "test")
    books = {name: stated_book(portfolio) for name, portfolio in settings.portfolios.items()}
    books = Firms().join(books, settings)
    config = monitor_config(settings, books, settings.instruments)
    replay = Replay(config, market)
    replay.advance_to(START)
    return Report(settings, "synthetic", config, replay.monitor.snapshot(), books)
