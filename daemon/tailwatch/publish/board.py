"""Where the service puts what is to be shown, and the routes find it."""

from tailwatch.publish.history import History
from tailwatch.publish.report import Report


class Board:
    def __init__(self, report: Report) -> None:
        self.latest = report
        self.history = History()

    @property
    def report(self) -> Report:
        return self.latest.current()
