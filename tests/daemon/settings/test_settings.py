from pathlib import Path

import pytest

from tailwatch.files.settings import load_settings, validate_settings
from tailwatch.service.plan import monitor_config
from tailwatch_engine import InputError

EXAMPLES = sorted((Path(__file__).parents[3] / "config").glob("*.toml"))
BOOK = '[portfolios.a]\npositions = [{ symbol = "BTCUSDT", size = 1 }]\n'


def load(folder, text, encoding="utf-8"):
    (folder / "t.toml").write_text(text, encoding)
    return load_settings(folder / "t.toml")


def test_with_no_file_it_watches_the_majors():
    settings = load_settings(None)
    assert settings.instruments == ("BTCUSDT", "ETHUSDT", "SOLUSDT")
    assert (settings.listen, settings.risk.horizons) == ("127.0.0.1:9753", [300, 3600, 86_400])


def test_a_webhook_secret_alone_leaves_hedging_off(tmp_path, monkeypatch):
    monkeypatch.setenv("TAILWATCH_HEDGING__WEBHOOK_SECRET", "whsec_AAAA")
    assert load(tmp_path, BOOK).hedging is None
    assert load(tmp_path, BOOK + '[hedging]\ninstruments = ["BTCUSDT"]').hedging.webhook_secret
    with pytest.raises(InputError, match=r"hedging\.instruments: is required"):
        load(tmp_path, BOOK + '[hedging]\nhold = "5s"')


def test_the_examples_are_valid():
    assert len(EXAMPLES) > 1
    for path in EXAMPLES:
        settings = load_settings(path)
        assert monitor_config(settings, {}, settings.instruments).scenarios


def test_the_environment_overrides_one_key_of_the_file(tmp_path, monkeypatch):
    monkeypatch.setenv("TAILWATCH_BYBIT__REST_URL", "http://127.0.0.1:1")
    monkeypatch.setenv("TAILWATCH_PORT", "tcp://127.0.0.1:2")
    bybit = load(tmp_path, '[bybit]\nrest_url = "http://127.0.0.1:3"\nstale_after = "2m"').bybit
    assert (bybit.rest_url, bybit.stale_after) == ("http://127.0.0.1:1", 120)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_windows_encodings_and_loose_symbols_are_read(tmp_path, encoding):
    text = BOOK.replace('"BTCUSDT"', '"btc/usdt", category = "spot"')
    assert load(tmp_path, text, encoding).instruments == ("spot:BTCUSDT",)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('lisen = "a:1"', r"lisen: is not a setting; did you mean listen\?"),
        ('[risk]\nhorizon = ["1h"]', r"risk.horizon: is not a setting; did you mean horizons\?"),
        ('rest_url = "http://a"', r"did you mean bybit.rest_url\?"),
        ('[risk]\nmodel = "clasic"', r"risk.model: .*did you mean classic\?"),
        ("[risk]\nconfidences = [99]", r"risk.confidences\[0\]: .*did you mean 0.99\?"),
        ('[risk]\nhorizons = ["1 hour"]', r"risk.horizons\[0\]: '1 hour' is not a duration"),
        ('[risk]\nhorizons = ["30s"]', "risk.horizons: a horizon of 30s is finer than the 1m bars"),
        (BOOK.replace("size", "sise"), r"portfolios.a.positions\[0\].sise: .*did you mean size\?"),
        (BOOK.replace("1 }", "nan }"), r"size: should be a finite number"),
        (
            '[scenarios.s]\nshocks = { BTCUSDT = "-100%" }',
            "scenarios.s.shocks: BTCUSDT: a shock of -100%",
        ),
        (
            BOOK + 'limits = [{ measure = "var", horizon = "2h", confidence = 0.99, max_usd = 1 }]',
            "2h is not in risk.horizons",
        ),
        (
            BOOK + 'limits = [{ measure = "stress", scenario = "x", max_equity_share = 0.1 }]',
            "needs the portfolio's equity_usd",
        ),
        ('[bybit]\nws_url = "https://a"', "bybit.ws_url: .* wss://"),
        ('listen = "9753"', "listen: .*HOST:PORT"),
        ('_env_file = "x"', "_env_file: is not a setting"),
        ("[risk", "is not valid TOML"),
    ],
)
def test_a_mistake_is_named_with_the_nearest_right_thing(tmp_path, text, message):
    with pytest.raises(InputError, match=rf"t\.toml: .*{message}"):
        load(tmp_path, text)


@pytest.mark.parametrize(
    ("variable", "message"),
    [
        ("TAILWATCH_LISEN", "did you mean TAILWATCH_LISTEN"),
        ("TAILWATCH_BYBIT_REST_URL", "did you mean TAILWATCH_BYBIT__REST_URL"),
        ("TAILWATCH_BYBIT__RESTURL", "from TAILWATCH_BYBIT__RESTURL.*did you mean rest_url"),
        ("TAILWATCH_RISK__HORIZONS", "risk"),
    ],
)
def test_a_mistake_in_the_environment_is_named(monkeypatch, variable, message):
    monkeypatch.setenv(variable, "x")
    with pytest.raises(InputError, match=message):
        load_settings(None)


def test_keys_come_from_a_secrets_file_or_the_environment_and_never_the_settings(
    tmp_path, monkeypatch
):
    (tmp_path / "secrets.toml").write_text('accounts.a.api_key = "k3y"')
    monkeypatch.setenv("TAILWATCH_ACCOUNTS__A__API_SECRET", "s3cret")
    settings = load(tmp_path, 'secrets_file = "secrets.toml"\nportfolios.main.account = "a"')
    account = settings.accounts["a"]
    assert (account.api_key.get_secret_value(), account.api_secret.get_secret_value()) == (
        "k3y",
        "s3cret",
    )
    assert "k3y" not in repr(settings)
    with pytest.raises(InputError, match="keep keys in the environment"):
        load(tmp_path, 'accounts.a.api_key = "k3y"')


@pytest.mark.parametrize(
    "values",
    [
        {"api": {"write_token": "t"}},
        {"api": {"write_token": "t"}, "shard": "1/2"},
        {"accounts": {"a": {"api_key": "k", "api_secret": "s"}}},
        {"hedging": {"instruments": ["BTCUSDT"]}},
    ],
)
def test_a_real_desk_gets_no_example_book(values):
    settings = validate_settings(values, "test")
    assert (settings.portfolios, list(settings.scenarios)) == ({}, ["btc_crash"])
    assert any("no portfolio is named" in w for w in settings.warnings) == ("api" not in values)
