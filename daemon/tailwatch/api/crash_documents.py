"""The JSON of a replay's worst point, and of the library of crashes."""

from collections.abc import Callable, Iterable

from msgspec import Struct

from tailwatch.api.order_documents import OrderLossEntry
from tailwatch_engine.core.missing import Missing
from tailwatch_engine.core.times import format_time
from tailwatch_engine.risk.crashes import CrashLoss
from tailwatch_engine.risk.orders import OrderLoss
from tailwatch_engine.risk.paths import WorstPoint


class WorstEntry(Struct):
    """A replay's largest loss. `time` is the start of its bar.

    `margin_left` is the least free margin on the way, and under 0 the account was `liquidated`.
    Both are null where the margin is not known.
    """

    loss: float
    time: str
    margin_left: float | None
    liquidated: bool | None


class CrashEntry(Struct):
    """One portfolio in one real crash. `worst_time` and the margin are as in `WorstEntry`.

    `stood_in` are the symbols that had no bars of their own, and `stood_in_usd` is their gross
    exposure.
    """

    name: str
    title: str
    worst_loss: float
    worst_time: str
    end_loss: float
    margin_left: float | None
    liquidated: bool | None
    stood_in: tuple[str, ...]
    stood_in_usd: float
    orders: OrderLossEntry | None


def worst_entry(worst: WorstPoint) -> WorstEntry:
    return WorstEntry(worst.loss, format_time(worst.time), worst.margin_left, worst.liquidated)


def crash_entries(
    crashes: Iterable[CrashLoss],
    of_orders: Callable[[OrderLoss | Missing | None], OrderLossEntry | None] = lambda _: None,
) -> list[CrashEntry]:
    return [
        CrashEntry(
            each.name,
            each.title,
            each.worst_loss,
            format_time(each.time),
            each.end_loss,
            each.margin_left,
            each.liquidated,
            each.stood_in,
            each.stood_in_dollars,
            of_orders(each.orders),
        )
        for each in crashes
    ]
