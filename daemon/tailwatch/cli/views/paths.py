"""What `tailwatch risk` prints of a replay, and of the library of crashes."""

from collections.abc import Iterator, Mapping, Sequence

from tailwatch.cli.output import UNKNOWN, Table, amounts
from tailwatch.core.wording import counted, listed, some_of
from tailwatch_engine.core.times import HOUR, format_duration, format_time
from tailwatch_engine.data.bars import HIGH, LOW, Bars
from tailwatch_engine.risk.crashes import CrashLoss
from tailwatch_engine.risk.paths import AT_CLOSE, PricePath
from tailwatch_engine.risk.periods import Period
from tailwatch_engine.risk.results import ScenarioResult


def replay_table(path: PricePath, result: ScenarioResult) -> Table:
    """Of its only portfolio."""
    (loss,), (worst,) = result.losses.values(), result.worst.values()
    rows = [
        [symbol, *(f"{move:+.2%}" for move in (moves.min(), moves.max(), moves[-1, AT_CLOSE]))]
        for symbol, moves in path.moves.items()
    ]
    modelled = [symbol for symbol in result.moves if symbol not in path.moves]
    rows += [[s, UNKNOWN, UNKNOWN, f"{result.moves[s].median:+.2%}"] for s in modelled]
    amount = amounts(max(abs(worst.loss), abs(loss.median)))
    note = f"Loss: median {amount(loss.median)} at the end, and {amount(worst.loss)} at its worst, "
    note += f"in the bar of {format_time(worst.time)}."
    if modelled:
        note += f"\nThe model moves {listed(modelled)}, and the worst is its bad case."
    period = Period(int(path.edges[0]), int(path.edges[-1]))
    columns = ["Move of", "At its low", "At its high", "At the end"]
    return Table(f"A replay of {period}", columns, rows, note)


def crash_table(crashes: Sequence[CrashLoss], unit: str) -> Table:
    amount = amounts(max((abs(each.worst_loss) for each in crashes), default=0))
    rows = [
        [x.name, x.title, amount(x.worst_loss), amount(x.end_loss), str(len(x.stood_in) or "")]
        for x in crashes
    ]
    note = "A negative loss is a gain." if crashes else "No crash had ended by then."
    if symbols := sorted({symbol for each in crashes for symbol in each.stood_in}):
        note += f"\nWhere DATA lacks their bars, stand-ins move {some_of(symbols)}."
    columns = ["Crash", "", "Worst", "At the end", "Stand-ins"]
    return Table(f"Loss in real crashes, in {unit}", columns, rows, note, words=2)


def caveats(bars: Mapping[str, Bars], paths: Sequence[PricePath]) -> Iterator[str]:
    """How DATA may hide the worst point of these paths."""
    closes_only, gaps = set(), dict[str, int]()
    for path in paths:
        for symbol in path.moves:
            own = bars[symbol].between(int(path.edges[0]), int(path.edges[-1]))
            if (own.values[:, HIGH] == own.values[:, LOW]).all():
                closes_only.add(symbol)
            if absent := len(path.edges) - 1 - len(own):
                gaps[symbol] = gaps.get(symbol, 0) + absent
    if closes_only:
        yield (
            f"DATA has only the closes of {listed(sorted(closes_only))}, so the worst point "
            "within a bar is missed; in a crash that can be most of the loss"
        )
    elif paths and (size := next(iter(bars.values())).seconds) > HOUR:
        yield (
            f"in bars of {format_duration(size)}, lows that were hours apart count as one "
            "moment, so a hedged book's worst point is rough"
        )
    for symbol, count in gaps.items():
        yield f"{symbol} lacks {counted(count, 'bar')} of what is replayed, and stands still there"
