"""The tables of the settings, but for portfolios and accounts: each key, default and meaning."""

import base64
from typing import Annotated, Literal, Self
from urllib.parse import urlsplit

from pydantic import (
    AfterValidator,
    Field,
    SecretStr,
    field_validator,
    model_validator,
)

from tailwatch.settings.values import (
    LEAST_POSITIVE,
    Confidence,
    Duration,
    HttpUrl,
    LocalPath,
    Positive,
    Section,
    Share,
    Symbol,
    checked_pair,
    checked_period,
    checked_shocks,
    checked_url,
)
from tailwatch_engine.core.times import DAY, HOUR, MINUTE
from tailwatch_engine.model.challenger_names import check_model
from tailwatch_engine.model.fitting import ModelName
from tailwatch_engine.monitor.config import BUDGET_RANGE, DRAWS_RANGE, MonitorConfig
from tailwatch_engine.risk.hedge_policy import HedgePolicy
from tailwatch_engine.risk.scenarios import Scenario, Shock

MOST_SYMBOLS = 200

_GLOBAL_WS_URL = "wss://stream.bybit.com"
# Demo trading has its own private stream, and shares mainnet's public ones.
_DEMO_REST_HOST, _DEMO_WS_URL = "api-demo.bybit.com", "wss://stream-demo.bybit.com"
# These regional sites, by REST host, have their own too. Bybit names none for other regions.
_REGIONAL_WS_URLS = {
    f"api.{site}": f"wss://stream.{site}"
    for site in (
        "bybit.tr",
        "bybit.id",
        "bybit.kz",
        "bybitgeorgia.ge",
        "manepa.jp",
        "spark-fintech.com",
    )
}
_LEAST_SECRET_BYTES = 24  # as Standard Webhooks advises


class BybitSettings(Section):
    rest_url: HttpUrl = Field("https://api.bybit.com", description="The REST API.")
    ws_url: Annotated[str, checked_url("wss", "ws")] = Field(
        _GLOBAL_WS_URL, description="The streams; `/v5/public/<category>` is appended."
    )
    private_ws_url: Annotated[str, checked_url("wss", "ws")] | None = Field(
        None,
        description="The accounts' stream. By default `ws_url`, or the own host of the "
        "demo or regional site that `rest_url` names.",
    )
    requests_per_second: float = Field(
        50,
        ge=0.001,
        le=120,
        description="Bybit bans an address above 120, all its programs together.",
    )
    stale_after: Duration = Field(
        30, description="A symbol is stale once it has been silent, or a bar late, for this long."
    )

    @property
    def private_stream(self) -> str:
        host, usual = urlsplit(self.rest_url).hostname or "", self.ws_url.rstrip("/")
        if host == _DEMO_REST_HOST:
            usual = _DEMO_WS_URL
        elif usual == _GLOBAL_WS_URL:
            usual = _REGIONAL_WS_URLS.get(host, usual)
        return f"{(self.private_ws_url or usual).rstrip('/')}/v5/private"


class RiskSettings(Section):
    horizons: list[Duration] = Field(
        [5 * MINUTE, HOUR, DAY], min_length=1, max_length=12, description="How far ahead to look."
    )
    confidences: list[Confidence] = Field(
        [0.95, 0.99], min_length=1, max_length=12, description="The levels of VaR and CVaR."
    )
    model: ModelName = Field("default", description="`default`, `classic` or `vine`.")
    pairs: list[Annotated[str, AfterValidator(checked_pair)]] | None = Field(
        None,
        max_length=MOST_SYMBOLS,
        description="The watched pairs: by default all, or past ten assets each against BTC.",
    )
    symbols: list[Symbol] = Field(
        [], description="Symbols to model though nothing holds them, for what-ifs."
    )
    draws: int = Field(
        MonitorConfig.draws,
        ge=DRAWS_RANGE[0],
        le=DRAWS_RANGE[1],
        description="Simulated outcomes for each forecast.",
    )
    variance: Literal["garch", "gjr"] = Field(
        "garch", description="The `classic` model's variance: `garch` or `gjr`."
    )
    innovations: Literal["t", "skewt"] = Field(
        "t", description="The `classic` model's shocks: `t` or `skewt`."
    )
    max_proxied_share: float = Field(
        MonitorConfig.max_proxied_share,
        ge=0,
        le=1,
        description="Past this share of a book in proxies, it is in doubt and is not hedged.",
    )
    calendar: LocalPath | None = Field(
        None,
        description="A CSV of `time,kind`, relative to the settings, whose events are added to the "
        'built-in ones. `"none"` turns the whole calendar off.',
    )
    finest_bar: Duration = Field(MINUTE, description="No bars shorter than this are used.")
    fit_deadline: Duration = Field(10 * MINUTE, description="A fit that takes longer is dropped.")


class ScenarioSettings(Section):
    horizon: Duration = Field(HOUR, description="The time in which it happens.")
    shocks: Annotated[dict[str, str | float], AfterValidator(checked_shocks)] = Field(
        {},
        description='By symbol: `"-15%"`, `"<=-15%"`, `">=10%"`, `"q1%"` or `"<=q1%"`. '
        '`"iv:BTC"` is the implied level of BTC, and `"skew:BTC"` its skew.',
    )
    volatility: float = Field(
        1.0, ge=LEAST_POSITIVE, le=100, description="Multiplies every volatility."
    )
    correlation: float = Field(
        0.0, ge=0, le=1, description="Moves every correlation this share of the way to 1."
    )
    replay: Annotated[str, AfterValidator(checked_period)] | None = Field(
        None, description='Instead of `shocks`, a past period: `"START/END"`.'
    )

    @model_validator(mode="after")
    def _supposes_something(self) -> Self:
        if self.shocks and self.replay:
            raise ValueError("give shocks or replay, not both")
        if not (self.shocks or self.replay or self.correlation or self.volatility != 1):
            raise ValueError("give shocks, replay, volatility or correlation")
        return self

    @property
    def description(self) -> str:
        parts = [f"a replay of {self.replay}" if self.replay else "", str(self.scenario(""))]
        return ", ".join(filter(None, parts))

    def scenario(self, name: str) -> Scenario:
        shocks = tuple(Shock.parse(symbol, str(text)) for symbol, text in self.shocks.items())
        return Scenario(name, self.horizon, shocks, self.volatility, self.correlation)


class ChallengerSettings(Section):
    model: Annotated[str, AfterValidator(check_model)] = Field(
        description="As `analyze compare` names it, such as `hmm` or `gpcc-t`."
    )
    pair: Annotated[str, AfterValidator(checked_pair)] = Field(description="As in `risk.pairs`.")
    horizon: Duration = Field(HOUR, description="One of `risk.horizons`.")


class AlarmSettings(Section):
    false_alarms_per_year: float = Field(
        MonitorConfig.false_alarms_per_year,
        ge=BUDGET_RANGE[0],
        le=BUDGET_RANGE[1],
        description="For all detectors together.",
    )
    peg_tolerance: float = Field(
        MonitorConfig.peg_tolerance,
        ge=LEAST_POSITIVE,
        lt=1,
        description="A stablecoin this far from 1 has lost its peg.",
    )


class AlertmanagerSettings(Section):
    urls: list[HttpUrl] = Field(
        [], max_length=20, description="Post alerts straight to each of these peers."
    )
    labels: dict[Annotated[str, Field(pattern="^[a-zA-Z_][a-zA-Z0-9_]*$")], str] = Field(
        {},
        description="Added to each alert. Give Prometheus's `external_labels`, to match it.",
    )


class HedgingSettings(Section):
    instruments: list[Symbol] = Field(
        min_length=1, max_length=6, description="What a hedge may trade."
    )
    webhook_url: HttpUrl | None = Field(
        None, description="Where proposals are posted. Without it they are only shown."
    )
    webhook_secret: SecretStr | None = Field(
        None, description="`whsec_` and then `openssl rand -base64 32`. Keep it in the environment."
    )
    hold: Duration = Field(10, description="How long a limit must stay broken first.")
    target: Share = Field(
        HedgePolicy.target, description="A hedge brings risk under this share of the limit."
    )
    wait: Duration = Field(
        HedgePolicy.wait,
        description="A hedge is lifted once it has been unneeded for this long, in market time.",
    )
    release: bool = Field(
        False, description="Post proposals to lift hedges. Otherwise they are shown and alerted."
    )
    reduce: bool = Field(False, description="Let a proposal reduce the book's own positions.")
    max_slippage: float = Field(
        0.01,
        ge=LEAST_POSITIVE,
        le=0.2,
        description="An order's limit price is this far from the last price.",
    )
    position_mode: Literal["one_way", "hedge"] = Field(
        "one_way", description="`one_way` or `hedge`, for `positionIdx`. An account gives its own."
    )
    max_order_usd: Positive | None = Field(
        None, description="For each instrument. By default, twice gross exposure."
    )
    expires_after: Duration = Field(60, description="How long a proposal can be filled.")
    max_price_age: Duration = Field(10, description="Nothing is proposed on older prices.")

    @field_validator("webhook_secret")
    @classmethod
    def _is_base64(cls, secret: SecretStr | None) -> SecretStr | None:
        if secret is not None and not _secret_bytes(secret):
            raise ValueError("write whsec_ and then base64, as from `openssl rand -base64 32`")
        return secret

    @property
    def policy(self) -> HedgePolicy:
        return HedgePolicy(self.target, self.wait)

    @property
    def posts(self) -> bool:
        return bool(self.webhook_url and self.webhook_secret)

    @property
    def posts_lifts(self) -> bool:
        return self.posts and self.release

    @property
    def warnings(self) -> list[str]:
        if self.webhook_url and not self.webhook_secret:
            return ["hedging.webhook_secret is not set, so proposals are shown but not posted"]
        if self.webhook_secret and _secret_bytes(self.webhook_secret) < _LEAST_SECRET_BYTES:
            return [
                f"hedging.webhook_secret is too short, at under {_LEAST_SECRET_BYTES} bytes, so a "
                "proposal could be forged; make one with `openssl rand -base64 32`"
            ]
        return []


def _secret_bytes(secret: SecretStr) -> int:
    """0 if it is not base64."""
    text = secret.get_secret_value().removeprefix("whsec_")
    try:
        return len(base64.b64decode(text + "=" * (-len(text) % 4), validate=True))
    except ValueError:
        return 0


class ApiSettings(Section):
    token: SecretStr | None = Field(
        None,
        description="If set, all routes but the probes need it, as a bearer token or a password.",
    )
    hosts: list[str] = Field(
        [],
        description="Names by which the daemon may be reached, besides `localhost` and addresses.",
    )
    write_token: SecretStr | None = Field(
        None, description="The bearer token for pushing books. Without one, writes are off."
    )


class LogSettings(Section):
    format: Literal["text", "json"] = Field("text", description="`text` or `json`.")
    level: Literal["debug", "info", "warning", "error"] = Field(
        "info", description="The least severity shown."
    )
