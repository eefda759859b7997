"""One portfolio's recent proposals, each with its life so far. It does no I/O."""

import time
from collections.abc import Collection, Iterable

from msgspec.structs import replace

from tailwatch.report.proposals import Ending, Proposal, ProposalRecord
from tailwatch_engine.core.times import format_time

_KEPT = 50  # besides those whose hedges are still held


class ProposalHistory:
    def __init__(self, records: Iterable[ProposalRecord]) -> None:
        self._records = {record.id: record for record in records}

    @property
    def records(self) -> tuple[ProposalRecord, ...]:
        return tuple(self._records.values())

    def add(self, proposal: Proposal, held: Collection[str]) -> None:
        """It takes the place of the last, if that was unfilled and this only says it again."""
        data = proposal.data
        record = ProposalRecord(
            proposal.id,
            data.key,
            proposal.type,
            data.why,
            data.orders,
            data.cost,
            proposal.timestamp,
            data.expires_at,
            proposal.status,
        )
        last = next(reversed(self._records.values()), None)
        if last and last.type == record.type and not last.filled_share:
            shown = last.status == record.status == "not_posted"
            if last.key == record.key or shown:
                del self._records[last.id]
                record = replace(
                    record,
                    proposed_at=last.proposed_at,
                    delivered_at=last.delivered_at,
                    repeats=last.repeats + 1,
                )
        self._records[record.id] = record
        for old in [each for each in self._records if each not in held][:-_KEPT]:
            del self._records[old]

    def note_status(self, proposal: Proposal) -> None:
        if (record := self._records.get(proposal.id)) and record.status != proposal.status:
            delivered = record.delivered_at or (_now() if proposal.status == "delivered" else None)
            self._records[record.id] = replace(
                record, status=proposal.status, delivered_at=delivered
            )

    def note_filled(self, proposal: str, share: float) -> None:
        if record := self._records.get(proposal):
            self._records[proposal] = replace(
                record, filled_share=share, filled_at=_now() if share else None
            )

    def note_money(self, proposal: str, gain: float, costs: float, funding: float) -> None:
        record = self._records[proposal]
        self._records[proposal] = replace(
            record,
            gain_usd=record.gain_usd + gain,
            costs_usd=record.costs_usd + costs,
            funding_usd=record.funding_usd + funding,
        )

    def note_ending(self, proposal: str, ending: Ending | None) -> None:
        self._records[proposal] = replace(
            self._records[proposal], ending=ending, ended_at=_now() if ending else None
        )


def _now() -> str:
    return format_time(time.time())
