"""A portfolio's current proposal, and how long its limits have been broken. It does no I/O."""

import time
from collections.abc import Mapping, Sequence

from msgspec.structs import replace

from tailwatch.books.book import Book
from tailwatch.hedging.fills import StoredProposal
from tailwatch.report.limits import LimitUse
from tailwatch.report.proposals import LIFT, Proposal, Status
from tailwatch.settings.sections import HedgingSettings
from tailwatch_engine.core.times import parse_time

# Seconds after its expiry in which a proposal's last order may still reach the positions.
LAST_ORDER_SHOWS_WITHIN = 2.0
_LEAST_TIME_TO_SEND = 0.25  # with less left, a proposal might expire on its way
# A hedge must stay unneeded for this share of `hold`, which leaves time to post within it.
_LIFT_AFTER = 0.75


class ProposalSlot:
    """A proposal occupies the slot until it expires, or the positions show it filled whole.

    One that is filled in part stays, since the rest of it can still be filled. Times are monotonic.
    """

    def __init__(self, stored: StoredProposal | None = None) -> None:
        self.stored: StoredProposal | None = None
        self.broken_since: float | None = None
        self.unneeded_since: float | None = None  # since when the policy has asked for a lift
        self.is_reviewed = False  # whether the policy has reviewed the hedge since the start
        self._expires = 0.0
        self._whole_since: float | None = None
        self._sizes: Mapping[str, float] = {}
        if stored:
            self.put(stored)

    def put(self, stored: StoredProposal) -> None:
        """Its expiry is timed on the monotonic clock, since the wall clock may jump."""
        expires = parse_time(stored.proposal.data.expires_at)
        life = expires - parse_time(stored.proposal.timestamp) + 1  # both are whole seconds
        self._expires = time.monotonic() + min(expires - time.time(), life)
        self.stored, self._sizes, self._whole_since = stored, stored.proposal.data.sizes, None

    @property
    def proposal(self) -> Proposal | None:
        return self.stored.proposal if self.stored else None

    @property
    def is_taken(self) -> bool:
        return self.was_taken_at(time.monotonic())

    def was_taken_at(self, moment: float) -> bool:
        is_open = moment < self._expires + LAST_ORDER_SHOWS_WITHIN
        return bool(self.stored and not self.stored.filled and is_open)

    @property
    def can_be_sent(self) -> bool:
        if not (self.is_taken and self.proposal and self.proposal.status == "pending"):
            return False
        by_the_wall = parse_time(self.proposal.data.expires_at) - time.time()
        return min(by_the_wall, self._expires - time.monotonic()) > _LEAST_TIME_TO_SEND

    @property
    def is_unexpired(self) -> bool:
        return time.monotonic() < self._expires

    @property
    def is_lift(self) -> bool:
        return bool(self.proposal and self.proposal.type == LIFT)

    def is_called_for(self, proposal: Proposal) -> bool:
        return (self.unneeded_since if proposal.type == LIFT else self.broken_since) is not None

    def lift_is_due(self, hold: float) -> bool:
        since = self.unneeded_since
        return since is not None and time.monotonic() - since >= _LIFT_AFTER * hold

    def broken_for(self) -> float:
        return 0.0 if self.broken_since is None else time.monotonic() - self.broken_since

    def set_status(self, status: Status) -> None:
        assert self.stored
        self.stored = replace(self.stored, proposal=replace(self.stored.proposal, status=status))

    def update(
        self, book: Book, uses: Sequence[LimitUse], hedging: HedgingSettings, settings: str
    ) -> None:
        """A figure that is unknown neither begins a breach nor ends one."""
        now, known = time.monotonic(), [use.use for use in uses if use.use is not None]
        is_sure = not (book.missing or book.unsure)
        worst = max(known) if is_sure and len(known) == len(uses) else None
        if max(known, default=0) > 1:
            self.broken_since = now if self.broken_since is None else self.broken_since
        elif len(known) == len(uses):
            self.broken_since = None
        if not self.stored:
            return
        if is_sure:
            self._observe(book.sizes, now, hedging.hold)
        has_mended = worst is not None and worst <= 1
        is_over = worst is not None and worst <= hedging.target
        if self.is_lift:
            has_mended = is_over = self.is_reviewed and self.unneeded_since is None
        if self.stored.proposal.status == "pending":
            if not self.is_unexpired:
                self.set_status("expired")
            elif has_mended or not self.stored.answers or self.stored.answers.settings != settings:
                self.set_status("withdrawn")
        if is_over and not self.is_taken:
            self.stored = replace(self.stored, answers=None)

    def _observe(self, sizes: Mapping[str, float], now: float, hold: float) -> None:
        assert self.stored
        self.stored, self._sizes = self.stored.observing(self._sizes, sizes), sizes
        if not self.stored.looks_whole(sizes):
            self._whole_since = None
        elif self._whole_since is None:
            self._whole_since = now
        elif now - self._whole_since >= hold:
            self.stored = replace(self.stored, filled=True)
