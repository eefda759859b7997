"""Every setting, with its default and its meaning. `settings_file` reads them."""

import base64
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import (
    AfterValidator,
    Field,
    SecretStr,
    field_validator,
    model_validator,
)
from pydantic_settings import BaseSettings, PydanticBaseSettingsSource, SettingsConfigDict

from tailwatch.bybit.wire import INTERVALS
from tailwatch.challengers import MOST_ENTRANTS, Entrant
from tailwatch.market.periods import Period
from tailwatch.settings.books import AccountSettings, LimitSettings, PortfolioSettings
from tailwatch.settings.values import (
    Confidence,
    Duration,
    HttpUrl,
    Name,
    Positive,
    Section,
    Symbol,
    checked_address,
    checked_pair,
    checked_period,
    checked_shard,
    checked_shocks,
    checked_url,
    split_shard,
)
from tailwatch.suggest import did_you_mean
from tailwatch_engine.challengers.catalogue import check_model
from tailwatch_engine.config import BUDGET_RANGE, DRAWS_RANGE, MonitorConfig
from tailwatch_engine.errors import blaming
from tailwatch_engine.fitting import ModelName
from tailwatch_engine.risk.scenarios import Scenario, Shock
from tailwatch_engine.schedule import bar_for
from tailwatch_engine.times import DAY, HOUR, MINUTE, format_duration

ENV_PREFIX = "TAILWATCH_"
MOST_SYMBOLS = MOST_PORTFOLIOS = 200


class BybitSettings(Section):
    rest_url: HttpUrl = Field("https://api.bybit.com", description="The REST API.")
    ws_url: Annotated[str, checked_url("wss", "ws")] = Field(
        "wss://stream.bybit.com", description="The streams; `/v5/public/<category>` is appended."
    )
    requests_per_second: float = Field(
        50, gt=0, le=120, description="Bybit bans an address above 120, all its programs together."
    )
    stale_after: Duration = Field(
        30, description="A symbol is stale once it has been silent, or a bar late, for this long."
    )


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
    finest_bar: Duration = Field(MINUTE, description="No bars shorter than this are used.")
    fit_deadline: Duration = Field(10 * MINUTE, description="A fit that takes longer is dropped.")


class ScenarioSettings(Section):
    horizon: Duration = Field(HOUR, description="The time in which it happens.")
    shocks: Annotated[dict[str, str | float], AfterValidator(checked_shocks)] = Field(
        {}, description='By symbol: `"-15%"`, `"<=-15%"`, `">=10%"`, `"q1%"` or `"<=q1%"`.'
    )
    volatility: float = Field(1.0, gt=0, le=100, description="Multiplies every volatility.")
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

    @property
    def entrant(self) -> Entrant:
        return Entrant(self.model, self.pair.partition("/")[::2], self.horizon)


class AlarmSettings(Section):
    false_alarms_per_year: float = Field(
        MonitorConfig.false_alarms_per_year,
        ge=BUDGET_RANGE[0],
        le=BUDGET_RANGE[1],
        description="For all detectors together.",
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
        None, description="`whsec_` and then base64. Keep it in the environment."
    )
    hold: Duration = Field(10, description="How long a limit must stay broken first.")
    target: float = Field(
        0.8, gt=0, le=1, description="A hedge brings risk under this share of the limit."
    )
    max_order_usd: Positive | None = Field(
        None, description="For each instrument. By default, twice gross exposure."
    )
    expires_after: Duration = Field(60, description="A proposal is never sent after this long.")
    max_price_age: Duration = Field(10, description="Nothing is proposed on older prices.")

    @field_validator("webhook_secret")
    @classmethod
    def _is_base64(cls, secret: SecretStr | None) -> SecretStr | None:
        text = secret.get_secret_value().removeprefix("whsec_") if secret is not None else "AAAA"
        try:
            usable = bool(base64.b64decode(text + "=" * (-len(text) % 4), validate=True))
        except ValueError:
            usable = False
        if not usable:
            raise ValueError("write whsec_ and then base64, as from `openssl rand -base64 32`")
        return secret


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


class Settings(BaseSettings):
    model_config = SettingsConfigDict(
        env_prefix=ENV_PREFIX, env_nested_delimiter="__", extra="forbid"
    )

    listen: Annotated[str, AfterValidator(checked_address)] = Field(
        "127.0.0.1:9753", description="Where HTTP is served."
    )
    state_dir: Path = Field(
        Path("state"), description="Where state is stored; relative to the working folder."
    )
    retention: Duration = Field(
        90 * DAY,
        validate_default=False,
        description="How long history is stored. Bars that a model needs stay longer.",
    )
    shard: Annotated[str, AfterValidator(checked_shard)] | None = Field(
        None, description='As `"1/2"`: serve only that share of the portfolios.'
    )
    secrets_file: Path | None = Field(
        None, description="More TOML, for keys and tokens; relative to the settings."
    )
    api: ApiSettings = ApiSettings()
    accounts: dict[Name, AccountSettings] = Field({}, max_length=20)
    log: LogSettings = LogSettings()
    bybit: BybitSettings = BybitSettings()
    risk: RiskSettings = RiskSettings()
    portfolios: dict[Name, PortfolioSettings] = Field({}, max_length=MOST_PORTFOLIOS)
    scenarios: dict[Name, ScenarioSettings] = Field({}, max_length=200)
    challengers: list[ChallengerSettings] = Field([], max_length=MOST_ENTRANTS)
    alarms: AlarmSettings = AlarmSettings()
    alertmanager: AlertmanagerSettings = AlertmanagerSettings()
    hedging: HedgingSettings | None = None

    @classmethod
    def settings_customise_sources(
        cls,
        settings_cls: type[BaseSettings],
        init_settings: PydanticBaseSettingsSource,
        env_settings: PydanticBaseSettingsSource,
        dotenv_settings: PydanticBaseSettingsSource,
        file_secret_settings: PydanticBaseSettingsSource,
    ) -> tuple[PydanticBaseSettingsSource, ...]:
        """The file's values arrive as arguments, and the environment overrides them."""
        return env_settings, init_settings

    @model_validator(mode="after")
    def _agree(self) -> Self:
        if not self.portfolios:
            self._watch_the_majors()
        if len(self.instruments) > MOST_SYMBOLS:
            raise ValueError(
                f"{len(self.instruments)} symbols are named, and {MOST_SYMBOLS} is the most"
            )
        if self.risk.finest_bar not in INTERVALS:
            raise ValueError(
                f"risk.finest_bar: use one of {', '.join(map(format_duration, INTERVALS))}"
            )
        horizons = {f"scenarios.{name}.horizon": [s.horizon] for name, s in self.scenarios.items()}
        for where, values in ({"risk.horizons": self.risk.horizons} | horizons).items():
            for horizon in values:
                with blaming(where):
                    bar_for(horizon, self.risk.finest_bar)
        for index, challenger in enumerate(self.challengers):
            if challenger.horizon not in self.risk.horizons:
                named = format_duration(challenger.horizon)
                raise ValueError(f"challengers[{index}].horizon: {named} is not in risk.horizons")
        for name, scenario in self.scenarios.items():
            if scenario.replay:
                with blaming(f"scenarios.{name}.replay"):
                    Period.parse(scenario.replay).check_grid(self.risk.finest_bar)
        for name, portfolio in self.portfolios.items():
            if portfolio.account is not None and portfolio.account not in self.accounts:
                raise ValueError(
                    f"portfolios.{name}.account: there are no keys for accounts.{portfolio.account}"
                )
            for index, limit in enumerate(portfolio.limits):
                if fault := self._limit_fault(portfolio, index, limit):
                    raise ValueError(f"portfolios.{name}.limits[{index}]: {fault}")
        self._check_shards()
        return self

    def _check_shards(self) -> None:
        if not self.shard:
            return
        count = split_shard(self.shard)[1]
        for name, portfolio in self.portfolios.items():
            if (portfolio.shard or 1) > count:
                raise ValueError(f"portfolios.{name}.shard: there are only {count} shards")
        if not self.served:
            raise ValueError(f"shard: no portfolio falls to {self.shard}")

    @property
    def elsewhere(self) -> dict[str, str]:
        """The portfolios that other shards serve, and which."""
        ours, count = split_shard(self.shard) if self.shard else (1, 1)
        shards = {
            name: portfolio.shard or place % count + 1
            for place, (name, portfolio) in enumerate(self.portfolios.items())
        }
        return {name: f"{n}/{count}" for name, n in shards.items() if self.shard and n != ours}

    @property
    def served(self) -> dict[str, PortfolioSettings]:
        """This shard's portfolios. `instruments` covers them all, so that the shards agree."""
        elsewhere = self.elsewhere
        return {name: each for name, each in self.portfolios.items() if name not in elsewhere}

    def _watch_the_majors(self) -> None:
        book = {"BTCUSDT": 1, "ETHUSDT": 20, "SOLUSDT": 200}
        positions = [{"symbol": symbol, "size": size} for symbol, size in book.items()]
        self.portfolios = {"example": PortfolioSettings.model_validate({"positions": positions})}
        if not self.scenarios:
            horizon = min(self.risk.horizons, key=lambda seconds: abs(seconds - HOUR))
            crash = {"horizon": format_duration(horizon), "shocks": {"BTCUSDT": "-15%"}}
            self.scenarios = {"btc_crash": ScenarioSettings.model_validate(crash)}

    def _limit_fault(self, portfolio: PortfolioSettings, index: int, limit: LimitSettings) -> str:
        amounts = {"max_usd", "max_equity_share"}
        fixed = portfolio.positions is not None or portfolio.file
        if limit.max_equity_share and fixed and not portfolio.equity_usd:
            return "max_equity_share needs the portfolio's equity_usd"
        if limit.horizon and limit.horizon not in self.risk.horizons:
            return f"the horizon {format_duration(limit.horizon)} is not in risk.horizons"
        if limit.confidence and limit.confidence not in self.risk.confidences:
            return f"the confidence {limit.confidence} is not in risk.confidences"
        if limit.scenario and limit.scenario not in self.scenarios:
            hint = did_you_mean(limit.scenario, self.scenarios)
            return f"there is no scenario {limit.scenario}{hint}"
        if limit.model_dump(exclude=amounts) in [
            x.model_dump(exclude=amounts) for x in portfolio.limits[:index]
        ]:
            return "an earlier limit is on the same figure"
        return ""

    @property
    def warnings(self) -> list[str]:
        """What is valid, but will not do what its writer may expect."""
        hedging, found = self.hedging, []
        if hedging and hedging.webhook_url and not hedging.webhook_secret:
            found.append("hedging.webhook_secret is not set, so proposals are shown but not posted")
        if hedging and not any(portfolio.limits for portfolio in self.portfolios.values()):
            found.append("no portfolio has a limit, so no hedge will be proposed")
        for name, p in self.portfolios.items():
            if p.positions is None and not (p.file or p.account or self.api.write_token):
                found.append(
                    f"{name} has no positions, and none can be pushed without api.write_token"
                )
            if self.shard and p.positions is None and not self.risk.symbols:
                found.append(
                    f"only one shard learns the symbols of {name}; list them in risk.symbols, "
                    "so that every shard has the same model"
                )
        return found

    @property
    def instruments(self) -> tuple[str, ...]:
        """Every instrument that the settings themselves name."""
        held = [h.key for book in self.portfolios.values() for h in book.positions or () if h.size]
        shocked = [symbol for scenario in self.scenarios.values() for symbol in scenario.shocks]
        pairs = [*(self.risk.pairs or []), *(challenger.pair for challenger in self.challengers)]
        paired = [symbol for pair in pairs for symbol in pair.split("/")]
        hedges = self.hedging.instruments if self.hedging else []
        named = held + shocked + paired + hedges + self.risk.symbols
        # A book that comes from elsewhere may hold nothing, and a model needs a symbol.
        return tuple(dict.fromkeys(named or ["BTCUSDT"]))
