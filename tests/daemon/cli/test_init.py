import os
import pty
import subprocess

import pytest
from typer.testing import CliRunner

from tailwatch.cli.app import app
from tailwatch.files.settings import load_settings
from tailwatch_engine import InputError
from tests.support.live import TAILWATCH, tailwatch


def init(path, *flags):
    return CliRunner().invoke(app, ["init", "--config", str(path), *flags], catch_exceptions=False)


@pytest.mark.parametrize(
    ("network", "rest", "private"),
    [
        ("mainnet", "https://api.bybit.com", "wss://stream.bybit.com"),
        ("testnet", "https://api-testnet.bybit.com", "wss://stream-testnet.bybit.com"),
        ("demo", "https://api-demo.bybit.com", "wss://stream-demo.bybit.com"),
        ("simulator", "http://127.0.0.1:9754", "ws://127.0.0.1:9754"),
    ],
)
def test_an_accounts_settings_are_valid_and_its_key_is_kept_apart(tmp_path, network, rest, private):
    said = init(path := tmp_path / 'my "desk".toml', "--network", network, "--account").output
    assert CliRunner().invoke(app, ["check", "--config", str(path)]).exit_code == 0
    settings = load_settings(path)
    assert (settings.bybit.rest_url, settings.bybit.private_stream) == (
        rest,
        f"{private}/v5/private",
    )
    assert sum(limit.is_on_margin for limit in settings.portfolios["main"].limits) == 4
    assert "api_key" not in path.read_text()
    assert (tmp_path / settings.secrets_file).stat().st_mode & 0o777 == 0o600
    assert f"tailwatch doctor --config '{path}'" in said


def test_no_equity_is_invented_for_real_positions(tmp_path):
    init(path := tmp_path / "t.toml", "--positions", "btc/usdt = 2, spot:ETHUSDT=-.5")
    book = load_settings(path).portfolios["main"]
    assert [(h.key, h.size) for h in book.positions] == [("BTCUSDT", 2), ("spot:ETHUSDT", -0.5)]
    assert (book.equity_usd, len(book.limits)) == (None, 3)


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        (("--positions", "BTCUSDT=1,500"), "--positions: '500' is not a position"),
        (("--positions", "BTCUSDT=1,btcusdt=2"), "given twice"),
        (("--equity", "250,000"), "--equity"),
        (("--account", "--equity", "5"), "gives its own"),
        (("--alertmanager", "localhost:9093"), "is not a URL"),
        (("--alertmanager", "http://me:secret@host"), "must stay out"),
    ],
)
def test_a_bad_flag_is_named_and_nothing_is_written(tmp_path, flags, said):
    with pytest.raises(InputError, match=said):
        init(tmp_path / "t.toml", *flags)
    assert list(tmp_path.iterdir()) == []


def test_settings_are_replaced_only_on_request_and_a_key_never(tmp_path):
    (path := tmp_path / "t.toml").write_text("mine")
    (secrets := tmp_path / "t.secrets.toml").write_text("my key")
    with pytest.raises(InputError, match="--force"):
        init(path, "--account")
    assert path.read_text() == "mine"
    assert "is unchanged" in init(path, "--account", "--force").output
    assert ("btc_crash" in path.read_text(), secrets.read_text()) == (True, "my key")


def test_it_needs_no_standard_input(tmp_path):
    assert tailwatch("init", cwd=tmp_path, preexec_fn=lambda: os.close(0)).returncode == 0
    assert load_settings(tmp_path / "tailwatch.toml").portfolios["main"].equity_usd == 100_000


def test_at_a_terminal_it_asks_and_asks_again_after_a_mistake(tmp_path):
    keyboard, terminal = pty.openpty()
    os.write(keyboard, b"tesnet\ntestnet\nn\nSOLUSDT=5\n9000\nhttp://127.0.0.1:9093\n")
    try:
        said = subprocess.check_output(
            [*TAILWATCH, "init"], stdin=terminal, cwd=tmp_path, timeout=60
        )
    finally:
        os.close(keyboard)
        os.close(terminal)
    settings = load_settings(tmp_path / "tailwatch.toml")
    assert b"'tesnet' is not a network" in said
    assert (settings.state_dir.name, settings.portfolios["main"].equity_usd) == (
        "state-testnet",
        9000,
    )
    assert settings.alertmanager.urls == ["http://127.0.0.1:9093"]
