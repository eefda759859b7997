"""What a check comes to."""

from dataclasses import dataclass, field
from enum import StrEnum

REPORT_IT = "Run again with --record FILE, and send that file with a bug report."


class Status(StrEnum):
    OK = "ok"
    WARNING = "warning"  # the daemon will run, with less than it could
    FAILED = "failed"
    SKIPPED = "skipped"  # it could not be run


@dataclass(frozen=True)
class Fault:
    detail: str
    remedy: str
    code: int | None = None  # Bybit's
    status: int | None = None  # HTTP's
    untried: bool = False


@dataclass(frozen=True)
class Finding:
    section: str
    name: str
    status: Status
    detail: str
    remedy: str = ""


@dataclass
class Section:
    title: str
    findings: list[Finding] = field(default_factory=list)

    def ok(self, name: str, detail: str) -> None:
        self._add(name, Status.OK, detail)

    def warn(self, name: str, detail: str, remedy: str) -> None:
        self._add(name, Status.WARNING, detail, remedy)

    def fail(self, name: str, detail: str, remedy: str) -> None:
        self._add(name, Status.FAILED, detail, remedy)

    def skip(self, name: str, because: str) -> None:
        self._add(name, Status.SKIPPED, f"not checked, because {because}")

    def fault(self, name: str, fault: Fault, *, costs_only: str = "") -> None:
        """With `costs_only`, which says what is lost, it is a warning."""
        if fault.untried:
            self._add(name, Status.SKIPPED, f"not checked, because {fault.detail}", fault.remedy)
        elif costs_only:
            self.warn(name, f"{costs_only}: {fault.detail}", fault.remedy)
        else:
            self.fail(name, fault.detail, fault.remedy)

    def _add(self, name: str, status: Status, detail: str, remedy: str = "") -> None:
        self.findings.append(Finding(self.title, name, status, detail, remedy))
