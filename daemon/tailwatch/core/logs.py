"""Logs on standard error: for people by default, and one JSON object a line on request."""

import json
import logging
from datetime import UTC, datetime

from rich.console import Console
from rich.logging import RichHandler


class _Lines(logging.Formatter):
    def __init__(self, as_json: bool) -> None:
        super().__init__()
        self._as_json = as_json

    def format(self, record: logging.LogRecord) -> str:
        moment = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        time, message = moment.replace("+00:00", "Z"), super().format(record)
        if not self._as_json:
            return f"{time} {record.levelname:<7} {message}"
        level = record.levelname.lower()
        return json.dumps({"time": time, "level": level, "logger": record.name, "message": message})


def configure(form: str = "text", level: str = "info", console: Console | None = None) -> None:
    console = console or Console(stderr=True)
    handler: logging.Handler
    if form == "text" and console.is_terminal:
        handler = RichHandler(console=console, show_path=False, log_time_format="%H:%M:%S")
    else:
        handler = logging.StreamHandler()
        handler.setFormatter(_Lines(as_json=form == "json"))
    logging.basicConfig(level=logging.WARNING, format="%(message)s", handlers=[handler], force=True)
    logging.getLogger("tailwatch").setLevel(level.upper())
    logging.captureWarnings(True)
