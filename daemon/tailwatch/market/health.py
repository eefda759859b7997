"""How the feed is doing, as immutable values. Counts are since the start."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from tailwatch_engine.data.history import Series
from tailwatch_engine.data.trade_pace import PaceReading


@dataclass(frozen=True)
class StreamHealth:
    connected: bool
    reconnects: int
    bad_frames: int
    refused_topics: int
    coalescing: bool
    coalesced_frames: int


@dataclass(frozen=True)
class SeriesHealth:
    bars: int
    gaps: int
    repeats: int
    conflicts: int


@dataclass(frozen=True)
class FeedHealth:
    ages: Mapping[str, float] = field(default_factory=dict)  # of each symbol's price, in seconds
    topic_ages: Mapping[str, Mapping[str, float]] = field(default_factory=dict)  # by symbol
    paces: Mapping[str, PaceReading] = field(default_factory=dict)
    exchange_time: float = 0.0  # 0 until the exchange has been heard from
    streams: Mapping[str, StreamHealth] = field(default_factory=dict)  # by category
    series: Mapping[Series, SeriesHealth] = field(default_factory=dict)
    requests: Mapping[str, int] = field(default_factory=dict)  # by result
    history_loaded: float = 0.0
    clock_offset: float | None = None  # the exchange's clock less the wall's, in seconds
