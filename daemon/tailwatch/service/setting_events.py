"""The settings in a form that is safe to store, and the events of a change in them."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

from msgspec import Struct
from yarl import URL

from tailwatch.core.encoding import encode
from tailwatch.report.limits import LimitUse
from tailwatch.settings import Settings
from tailwatch.settings.books import BOUNDS
from tailwatch.settings.values import AS_WRITTEN
from tailwatch.store.events import Event

_LONGEST_QUOTE = 80
_OF_A_PORTFOLIO = re.compile(r"portfolios\.(.+?)(\.columns)?\.[^.]+", re.DOTALL)


class LimitTerms(Struct, frozen=True):
    bound: float
    unit: str  # the setting that gives the bound
    warn_at: float
    note: str

    @classmethod
    def of(cls, use: LimitUse) -> "LimitTerms":
        limit = use.limit
        unit = next(name for name in BOUNDS if getattr(limit, name) is not None)
        return cls(getattr(limit, unit), unit, limit.warn_at, limit.note)

    def __str__(self) -> str:
        return f"{self.unit} {self.bound:,.10g}"


Limits = Mapping[str, Mapping[str, LimitTerms]]  # by portfolio and name


def stored_settings(settings: Settings) -> dict[str, Any]:
    """Each value by its dotted name, less the limits. A secret shows only as being set."""
    limits = {"portfolios": {"__all__": {"limits"}}}
    return dict(_leaves("", settings.model_dump(mode="json", context=AS_WRITTEN, exclude=limits)))


def _leaves(name: str, value: object) -> Iterator[tuple[str, object]]:
    if isinstance(value, dict):
        for key, each in value.items():
            yield from _leaves(f"{name}.{key}" if name else key, each)
    elif value not in (None, []):
        yield name, _without_credentials(value) if name.endswith(("_url", ".urls")) else value


def _without_credentials(value: object) -> object:
    """A URL may hold a password, or a token in its path."""
    if isinstance(value, list):
        return list(map(_without_credentials, value))
    return str(URL(value).origin()) if isinstance(value, str) and "://" in value else value


def setting_changes(time: str, old: Mapping[str, Any], new: Mapping[str, Any]) -> Iterator[Event]:
    for name in {**old, **new}:
        if (was := old.get(name)) != (now := new.get(name)):
            found = _OF_A_PORTFOLIO.fullmatch(name)
            portfolio = found[1] if found else None
            summary = f"{name} was changed from {_quoted(was)} to {_quoted(now)}"
            yield Event(time, "setting_changed", portfolio, summary, name, was, now)


def _quoted(value: object) -> str:
    text = "nothing" if value is None else encode(value).decode()
    return text if len(text) <= _LONGEST_QUOTE else f"{text[:_LONGEST_QUOTE]}…"


def limit_changes(time: str, old: Limits, new: Limits) -> Iterator[Event]:
    for portfolio in {**old, **new}:
        before, after = old.get(portfolio, {}), new.get(portfolio, {})
        for name in {**before, **after}:
            was, now = before.get(name), after.get(name)
            if was != now and (latest := now or was):
                yield Event(
                    time,
                    "limit_changed",
                    portfolio,
                    f"{portfolio}: the limit on {name} {_limit_change(was, now)}",
                    name,
                    was and was.bound,
                    now and now.bound,
                    note=latest.note or None,
                )


def _limit_change(was: LimitTerms | None, now: LimitTerms | None) -> str:
    if not (was and now):
        return f"was added, with {now}" if now else f"was removed; it had {was}"
    pairs = [
        (str(was), str(now)),
        (f"warn_at {was.warn_at:g}", f"warn_at {now.warn_at:g}"),
        (f"the note {_quoted(was.note)}", _quoted(now.note)) if was.note != now.note else ("", ""),
    ]
    return "was changed " + ", and ".join(f"from {a} to {b}" for a, b in pairs if a != b)
