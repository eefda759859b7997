"""Absurd values in the settings are refused by name, and those of a region lead to its stream."""

import pytest

from tailwatch.files.settings import load_settings, reload_settings, validate_settings
from tailwatch.service.live_settings import LiveSettings
from tailwatch.settings import Settings
from tailwatch.settings.books import PushedBook
from tailwatch_engine import InputError

POSITION = '[portfolios.a]\npositions = [{{ symbol = "BTCUSD", size = 1, {} }}]'
ABSURD = {
    "a tiny entry": (POSITION.format("entry_price = 1e-310"), r"positions\[0\].entry_price"),
    "a huge entry": (POSITION.format("entry_price = 1e300"), r"positions\[0\].entry_price"),
    "huge equity": ("[portfolios.a]\nequity_usd = 1e308", "a.equity_usd: should be less"),
    "huge margin": ("[portfolios.a]\nmaintenance_margin_usd = 1e308", "maintenance_margin_usd"),
    "a tiny rate": ("[bybit]\nrequests_per_second = 1e-310", "requests_per_second"),
    "a long wait": ('[bybit]\nstale_after = "999999999d"', "stale_after: a duration is at most"),
    "a huge shock": (f'[scenarios.s]\nshocks = {{ BTCUSDT = "{"9" * 60}%" }}', "is at most"),
    "NUL in a file": ('[portfolios.a]\nfile = "a\\u0000.csv"', "a.file: holds a NUL"),
    "NUL in secrets": ('secrets_file = "a\\u0000"', "secrets_file: holds a NUL"),
    "NUL in the state": ('state_dir = "a\\u0000"', "state_dir: holds a NUL"),
    "5,000 digits": (f"[risk]\ndraws = {'9' * 5_000}", "too many digits"),
    "5,000 hex digits": (f"[risk]\ndraws = 0x{'f' * 5_000}", "risk.draws: .*too many digits"),
    "a pasted space": ("[risk]\ndraws =\u00a0512", "line 2, .* is a no-break space"),
    "a pasted quote": ("listen = \u201ca:1\u201d", "is a left double quotation mark"),
    "a long horizon": ('[risk]\nhorizons = ["9999d"]', "risk.horizons: .* 10,000 is the most"),
    "an odd horizon": ('[risk]\nhorizons = ["43201m"]', "is 43,201 bars of 1m"),
    "400 digits": (f"[portfolios.a]\nequity_usd = {'9' * 400}", "equity_usd: .*too many digits"),
}


@pytest.mark.parametrize(("text", "message"), ABSURD.values(), ids=ABSURD)
def test_an_absurd_value_is_named(tmp_path, text, message):
    (tmp_path / "t.toml").write_text(text, "utf-8")
    with pytest.raises(InputError, match=message):
        reload_settings(tmp_path / "t.toml")


def test_a_nul_from_the_environment_is_named(monkeypatch):
    monkeypatch.setenv("TAILWATCH_PORTFOLIOS", '{"a": {"file": "a\\u0000.csv"}}')
    with pytest.raises(InputError, match=r"a\.file: a path cannot hold a NUL"):
        load_settings(None)


def numbers(schema, where=""):
    if isinstance(schema, dict):
        if schema.get("type") == "number":
            yield where, schema
        for key, part in schema.items():
            yield from numbers(part, f"{where}.{key}")
    elif isinstance(schema, list):
        for part in schema:
            yield from numbers(part, where)


@pytest.mark.parametrize("kind", [Settings, PushedBook])
def test_every_number_has_two_bounds_and_none_can_be_all_but_zero(kind):
    has_its_own_check = ("confidence", "shocks")
    found = [
        (where, number)
        for where, number in numbers(kind.model_json_schema())
        if not any(name in where for name in has_its_own_check)
    ]
    assert found
    for where, number in found:
        assert number.get("minimum", number.get("exclusiveMinimum") or None) is not None, where
        assert number.keys() & {"maximum", "exclusiveMaximum"}, where


def test_a_reload_that_fails_in_an_unforeseen_way_is_a_fault_too(caplog):
    live = LiveSettings(validate_settings({}, "test"), pushed=None)
    live.reload(lambda: 1 / 0)
    assert "ZeroDivisionError" in live.fault
    assert "Traceback" in caplog.text


@pytest.mark.parametrize(
    ("bybit", "host"),
    [
        ({"rest_url": "https://api.bybit.tr"}, "stream.bybit.tr"),
        ({"rest_url": "https://API.bybit.kz/"}, "stream.bybit.kz"),
        ({"rest_url": "https://api.bybit.id"}, "stream.bybit.id"),
        ({"rest_url": "https://api.bybitgeorgia.ge"}, "stream.bybitgeorgia.ge"),
        ({"rest_url": "https://api.manepa.jp"}, "stream.manepa.jp"),
        ({"rest_url": "https://api.bybit.nl"}, "stream.bybit.com"),
        ({"rest_url": "https://api.bybit.tr", "ws_url": "wss://relay.test"}, "relay.test"),
        ({"rest_url": "https://api.bybit.tr", "private_ws_url": "wss://own.test/"}, "own.test"),
    ],
)
def test_a_regional_account_streams_from_its_own_site(bybit, host):
    assert validate_settings({"bybit": bybit}, "test").bybit.private_stream == (
        f"wss://{host}/v5/private"
    )
