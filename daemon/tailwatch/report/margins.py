"""One portfolio's margin and costs, as every output shows them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from tailwatch.books.book import Book
from tailwatch.core.contracts import Contract
from tailwatch.report.costs import CloseCost, TradingTerms
from tailwatch_engine.core.missing import Missing
from tailwatch_engine.core.times import distance_from_an_hour
from tailwatch_engine.monitor.snapshot import Snapshot
from tailwatch_engine.risk.liquidation import Margin

# A gap to Bybit's figure is large when it is over this share of the margin balance, and this many
# dollars. `TailwatchMarginGap`'s rule has the same two numbers.
LARGE_GAP_SHARE, LARGE_GAP_DOLLARS = 0.02, 10.0


@dataclass(frozen=True)
class MarginFigures:
    """A figure that is None has its reason in `unknown`, unless the book has no equity at all.

    `gap` is our free margin less Bybit's, at its last statement. `liquidation_moves` are the
    benchmark's, "down" and "up", on the horizon nearest to an hour; one that does not exist is left
    out. `caveats` say why the figures are only approximate. The first is the `doubt`, if there is
    one: a figure of Bybit's that disagrees with ours, or with another of its own.

    A firm has no margin. Its moves are its members' nearest, and `nearest` is the first to go.
    """

    margin: Margin | None
    gap: float | None
    liquidation_moves: Mapping[str, float] | None
    close_cost: CloseCost | None
    funding: float | None
    caveats: tuple[str, ...]
    unknown: Mapping[str, str]
    doubt: str = ""
    nearest: str | None = None

    def of_firm(self, members: Mapping[str, "MarginFigures"]) -> "MarginFigures":
        """Its moves are unknown while those of any member that has equity are."""
        doubt = next((f"{name}: {each.doubt}" for name, each in members.items() if each.doubt), "")
        firm, moves = replace(self, doubt=doubt), []
        for name, each in members.items():
            if each.liquidation_moves is None and (each.margin or "margin" in each.unknown):
                why = f"{name}: {each.unknown.get('margin', 'its moves are being worked out')}"
                return replace(firm, unknown={**self.unknown, "margin": why})
            moves += [(abs(x), way, x, name) for way, x in (each.liquidation_moves or {}).items()]
        if not any(each.margin for each in members.values()):
            return firm
        nearest = {way: move for _, way, move, _ in sorted(moves, reverse=True)}
        first = min(moves)[-1] if moves else next(n for n, m in members.items() if m.margin)
        return replace(firm, liquidation_moves=nearest, nearest=first)

    @property
    def gap_is_large(self) -> bool | None:
        if self.gap is None or not self.margin:
            return None
        return abs(self.gap) > max(LARGE_GAP_SHARE * self.margin.balance, LARGE_GAP_DOLLARS)


def margin_figures(
    name: str, book: Book, snapshot: Snapshot, terms: TradingTerms, close_cost: CloseCost | Missing
) -> MarginFigures:
    model = book.margin
    margin = snapshot.margins.get(name) or (model.missing if model else None)
    cost, funding = (
        book.missing or close_cost,
        book.missing or terms.funding(book.sizes),
    )
    figures = {"margin": margin, "close_cost": cost, "funding": funding}
    marks = (terms.marks[key].doubt for key in book.keys if key in terms.marks)
    doubt = next(filter(None, (model.doubt, *marks)), "") if model and model.account else ""
    caveats = [doubt] * bool(doubt) + list(model.caveats if model else ())
    if isinstance(margin, Margin) and (unmarked := _unmarked(book, snapshot)):
        caveats.append(f"{unmarked[0]} has no fresh mark, so its last price stands in")
    if book.terms.fee_fault:
        caveats.append(f"fees are at the base rate: {book.terms.fee_fault}")
    return MarginFigures(
        margin if isinstance(margin, Margin) else None,
        model.gap if model and isinstance(margin, Margin) else None,
        _moves(name, snapshot),
        None if isinstance(cost, Missing) else cost,
        None if isinstance(funding, Missing) else funding,
        tuple(caveats),
        {what: why.detail for what, why in figures.items() if isinstance(why, Missing)},
        doubt,
    )


def _unmarked(book: Book, snapshot: Snapshot) -> list[str]:
    """Bybit gives no index for a coin that cannot be collateral, so only contracts count."""
    marks = snapshot.marks
    return [key for key in book.keys if key not in marks and Contract.of(key).is_future]


def _moves(name: str, snapshot: Snapshot) -> Mapping[str, float] | None:
    horizons = sorted(snapshot.horizons, key=lambda h: distance_from_an_hour(h.horizon))
    found = (
        risk.liquidation.moves
        for h in horizons
        for risk in h.portfolios
        if risk.portfolio == name and risk.liquidation
        if snapshot.benchmark in h.prices and snapshot.benchmark not in h.stress.unmodelled
    )
    return next(found, None)
