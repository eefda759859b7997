"""Readiness and watchdog notices for systemd (sd_notify). Without its socket they do nothing."""

import logging
import os
import socket
import time

from tailwatch.report.readiness import reasons, why_not_ready
from tailwatch.report.report import Report
from tailwatch_engine.core.missing import Cause

log = logging.getLogger(__name__)

# Under the unit's TimeoutStartSec, so that one book that cannot load does not get the daemon
# restarted.
_LONGEST_START = 600.0


class SystemdNotifier:
    """Updated by each refresh, so the watchdog restarts the daemon if refreshes stop."""

    def __init__(self) -> None:
        address = os.environ.get("NOTIFY_SOCKET", "")
        self._address = "\0" + address[1:] if address.startswith("@") else address
        self._started = self._failing = False
        self._start_by = time.monotonic() + _LONGEST_START

    def update(self, report: Report) -> None:
        if not self._address:
            return
        status = next(iter(why_not_ready(report)), "risk is published")
        lines = ["STATUS=" + " ".join(status.split())]
        # Starting ends when nothing is loading. A stale symbol is no reason for a restart.
        loading = report.made < self._start_by and any(
            why and why.cause == Cause.LOADING for *_, why in reasons(report)
        )
        if not (self._started or loading):
            lines.append("READY=1")
        # The first of these starts the watchdog's timer, which a slow start must not run out.
        if self._started or not loading:
            lines.append("WATCHDOG=1")
        if self._send("\n".join(lines)):
            self._started |= not loading

    def _send(self, message: str) -> bool:
        try:
            with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
                channel.sendto(message.encode(), socket.MSG_DONTWAIT, self._address)
        except OSError as error:
            if not self._failing:
                log.warning("cannot notify systemd: %s", error)
            self._failing = True
        else:
            self._failing = False
        return not self._failing
