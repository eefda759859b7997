import zlib
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import msgspec
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tailwatch.core.contracts import USDC, listings_of
from tailwatch.simulator.synthetic import START
from tailwatch.store import codec
from tailwatch.store.codec import pack, unpack
from tailwatch.store.damage import Damaged
from tailwatch_engine import Calendar, Event, Position, Replay
from tailwatch_engine.monitor.checkpoint import Checkpoint, HorizonCheckpoint
from tests.support.markets import config, minutes, whole_account

LAYOUT = Path(__file__).with_name("checkpoint_layout.txt")


class Cached:
    def __init__(self):
        self.a, self.b = "first", "second"

    @cached_property
    def later(self):
        return True


def layout(plain):
    """Each class in a checkpoint, with its attributes."""
    if isinstance(plain, list):
        if len(plain) == 2 and isinstance(plain[1], dict):
            yield " ".join([plain[0], *sorted(plain[1])])
            plain = plain[1].values()
        for part in plain:
            yield from layout(part)


@pytest.mark.parametrize("model", ["default", "classic", "vine"])
def test_a_monitor_that_was_stored_goes_on_as_one_that_never_stopped(model):
    cut, end, market = START + 4_800, START + 3 * 3_600, minutes(1)
    settings = config(model=model, pairs=None, calendar=Calendar.of([Event(cut + 600, "cpi")]))
    if model == "default":  # with every kind of risk factor, and a proxy
        market = {s: bars.between(START - 86_400, end) for s, bars in whole_account().items()}
        odd = Position("ODD", 1e-4, last_price=1.0)
        book = (settings.portfolios[0].plus([odd, Position("BTCUSDT", 1e-9, currency=USDC)]),)
        settings = replace(
            settings, symbols=tuple(market), portfolios=book, listings=listings_of(market)
        )
    steady, resumed = Replay(settings, market), Replay(settings, market)
    list(steady.walk(START, cut))
    saved = steady.monitor.checkpoint()
    assert saved.horizons[300].coming
    stored = [*vars(saved.horizons[300]).values(), saved.incidents]
    found = {
        line
        for part in stored
        for line in layout(msgspec.msgpack.decode(zlib.decompress(pack(part))))
    }
    assert found - set(LAYOUT.read_text().splitlines()) == set(), "this needs a migration"
    for symbol, bars in market.items():
        resumed.monitor.add_bars(symbol, bars.between(0, cut))
    horizon = HorizonCheckpoint(
        *(unpack(pack(part)) for part in vars(saved.horizons[300]).values())
    )
    resumed.monitor.restore(Checkpoint({300: horizon}, unpack(pack(saved.incidents))))

    ours, theirs = (list(replay.walk(cut + 1, end)) for replay in (resumed, steady))
    assert [f.portfolios[0].measures[1].cvar for f in ours] == pytest.approx(
        [f.portfolios[0].measures[1].cvar for f in theirs], rel=1e-6
    )
    ours, theirs = resumed.monitor.alarms(), steady.monitor.alarms()
    assert ours.totals == theirs.totals != {}
    assert [r.level for r in ours.readings] == pytest.approx([r.level for r in theirs.readings])


NAMES = st.sampled_from(
    ["array", "dict", "tuple", "frozenset", "Fit", "Kind", "Popen", "|O", "<f8"]
)
TREES = st.recursive(
    st.none() | st.integers(-9, 9) | st.binary(max_size=8) | NAMES,
    lambda inner: st.lists(inner, max_size=4) | st.dictionaries(NAMES, inner, max_size=2),
)


@given(st.binary() | TREES.map(lambda tree: zlib.compress(msgspec.msgpack.encode(tree))))
def test_any_bytes_give_a_value_or_our_own_error(packed):
    try:
        value = unpack(packed)
    except Damaged:
        return
    assert type(value).__module__.partition(".")[0] in ("builtins", "numpy", "tailwatch_engine")


def test_a_property_that_is_cached_during_packing_changes_nothing(monkeypatch):
    """The monitor's thread goes on using a fit while the store's thread packs it."""
    watched, plain = Cached(), codec._plain

    def interrupted(value):
        if value == "first":
            assert watched.later
        return plain(value)

    monkeypatch.setattr(codec, "_CLASS_NAMES", {Cached: "Cached"})
    undisturbed = pack(watched)
    monkeypatch.setattr(codec, "_plain", interrupted)
    assert pack(watched) == undisturbed
    assert "later" in vars(watched)
