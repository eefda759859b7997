"""The recent proposals of one account or book, as the API and the page list them."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

from msgspec.structs import replace
from numpy import format_float_positional

from tailwatch.core.contracts import Contract
from tailwatch.hedging.ledger import Fill, Ledger
from tailwatch.report.proposals import HEDGE, LIFT, Order, Proposal, ProposalRecord
from tailwatch_engine.core.times import format_time

_KEPT = 50  # besides those whose hedges are still held
_FOUND = "it was found in Bybit's executions, by its orderLinkId"

Records = tuple[ProposalRecord, ...]
_Fills = Sequence[tuple[Ledger, Fill]]


def with_proposal(records: Records, proposal: Proposal, ledgers: Sequence[Ledger]) -> Records:
    """It takes the place of any that it only says again."""
    data = proposal.data
    times = proposal.timestamp, data.expires_at
    new = ProposalRecord(
        proposal.id,
        data.key,
        proposal.type,
        data.why,
        data.orders,
        data.cost,
        *times,
        proposal.status,
    )
    same = [old for old in records if old.key == new.key]
    for last in records[-1:]:
        is_unseen = (last.type, last.status, last.filled_share) == (new.type, "not_posted", 0)
        same += [last] * (is_unseen and new.status == "not_posted")
    if same:
        old = same[-1]
        new = replace(
            new, proposed_at=old.proposed_at, delivered_at=old.delivered_at, repeats=old.repeats + 1
        )
    return _recent([*(old for old in records if old not in same), new], ledgers)


def with_status(records: Records, proposal: Proposal, now: float) -> Records:
    delivered = format_time(now) if proposal.status == "delivered" else None
    return tuple(
        replace(each, status=proposal.status, delivered_at=each.delivered_at or delivered)
        if each.id == proposal.id
        else each
        for each in records
    )


def with_fills(
    records: Records, ledgers: Sequence[Ledger], latest: str | None, now: float, *, is_live: bool
) -> Records:
    """With what has become of each. In a replay, that is dated when it is seen."""

    def date(time: float) -> str:
        return format_time(time if is_live else now)

    by_key, known = _by_proposal(ledgers), {record.key for record in records}
    found = [
        _found(fills, date(fills[0][1].time))
        for key, fills in by_key.items()
        if key not in known and fills[0][1].is_stated
    ]
    result = []
    for old in sorted((*records, *found), key=lambda record: record.proposed_at):
        record, fills = old, by_key.get(old.key, ())
        asked = {order.key: order.quantity for order in old.orders}
        share = sum(min(f.traded / asked.get(each.key, f.traded), 1) for each, f in fills) / len(
            asked
        )
        if (fills or old.key == latest) and share != old.filled_share:
            filled = max((date(fill.time) for _, fill in fills), default=None)
            record = replace(old, filled_share=share, filled_at=filled)
        if fills:
            last = max((fill for _, fill in fills), key=lambda fill: (bool(fill.size), fill.ended))
            if last.ending != old.ending:
                record = replace(
                    record, ending=last.ending, ended_at=last.ending and date(last.ended)
                )
        result.append(record)
    return _recent(result, ledgers)


def with_results(
    records: Records, ledgers: Sequence[Ledger], prices: Mapping[str, float]
) -> list[ProposalRecord]:
    """With the gains of what is still held, at these prices."""
    by_key, result = _by_proposal(ledgers), []
    for old in records:
        fills = by_key.get(old.key, ())
        gain = old.gain_usd + sum(each.gain(fill, prices.get(each.key)) for each, fill in fills)
        costs = old.costs_usd + sum(fill.costs for _, fill in fills)
        funding = old.funding_usd + sum(fill.funding for _, fill in fills)
        is_priced = all(each.key in prices for each, fill in fills if fill.size)
        net = gain - costs - funding if is_priced else None
        record = replace(old, gain_usd=gain, costs_usd=costs, funding_usd=funding, result_usd=net)
        result.append(record if old.type == HEDGE and old.filled_share else old)
    return result


def _found(fills: _Fills, time: str) -> ProposalRecord:
    """Of a replica's proposal, or one whose record was lost. Its orders are what was filled."""
    orders = [
        Order(
            *Contract.of(ledger.key).labels[::-1],
            "Buy" if fill.traded > 0 else "Sell",
            format_float_positional(abs(fill.traded), trim="-"),
        )
        for ledger, fill in fills
    ]
    key, is_lift = fills[0][1].proposal, fills[0][1].is_lift
    return ProposalRecord(
        key, key, LIFT if is_lift else HEDGE, _FOUND, orders, None, time, time, "delivered"
    )


def _by_proposal(ledgers: Sequence[Ledger]) -> Mapping[str, _Fills]:
    fills = defaultdict(list)
    for ledger in ledgers:
        for fill in ledger.fills:
            fills[fill.proposal].append((ledger, fill))
    return fills


def _recent(records: Sequence[ProposalRecord], ledgers: Sequence[Ledger]) -> Records:
    held = {fill.proposal for ledger in ledgers for fill in ledger.fills if fill.size}
    dropped = {record.key for record in [each for each in records if each.key not in held][:-_KEPT]}
    return tuple(record for record in records if record.key not in dropped)
