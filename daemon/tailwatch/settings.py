"""Every setting, with its default and its meaning. `settings_file` reads them."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Literal, Self
from urllib.parse import urlsplit

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    FiniteFloat,
    model_validator,
)
from pydantic_settings import BaseSettings, PydanticBaseSettingsSource, SettingsConfigDict

from tailwatch.bybit.wire import INTERVALS
from tailwatch.market.periods import Period
from tailwatch.suggest import did_you_mean
from tailwatch.symbols import instrument_key
from tailwatch_engine.config import DRAWS_RANGE, MonitorConfig
from tailwatch_engine.errors import blaming
from tailwatch_engine.fitting import ModelName
from tailwatch_engine.risk.positions import Portfolio, Position
from tailwatch_engine.risk.scenarios import Scenario, Shock
from tailwatch_engine.schedule import bar_for
from tailwatch_engine.times import DAY, HOUR, MINUTE, format_duration, parse_duration

ENV_PREFIX = "TAILWATCH_"
MOST_SYMBOLS = 200


def _duration(value: object) -> int:
    return parse_duration(str(value))


def _confidence(value: float) -> float:
    if not 0.5 < value < 1:
        hint = f"; did you mean {value / 100:g}?" if 50 < value < 100 else ""
        raise ValueError(f"a confidence lies between 0.5 and 1, not {value:g}{hint}")
    return value


def _shocks(value: dict[str, str | float]) -> dict[str, str | float]:
    shocks = {instrument_key(symbol): text for symbol, text in value.items()}
    if len(shocks) < len(value):
        raise ValueError("one symbol is shocked twice")
    for symbol, text in shocks.items():
        Shock.parse(symbol, str(text))
    return shocks


def _pair(text: str) -> str:
    sides = text.split("/")
    if len(sides) != 2 or len(set(keys := [instrument_key(side) for side in sides])) != 2:
        raise ValueError(f"{text!r} is not a pair: write two symbols, as in BTCUSDT/ETHUSDT")
    return "/".join(keys)


def _period(text: str) -> str:
    return str(Period.parse(text))


def split_address(text: str) -> tuple[str, int]:
    host, _, port = text.rpartition(":")
    if not (host and port.isascii() and port.isdigit() and int(port) < 65_536):
        raise ValueError(f"{text!r} is not an address: write HOST:PORT, as in 127.0.0.1:9753")
    return host.strip("[]"), int(port)


def _address(text: str) -> str:
    split_address(text)
    return text


def _url(*schemes: str) -> AfterValidator:
    def check(text: str) -> str:
        parts = urlsplit(text.strip())
        if parts.scheme not in schemes or not parts.hostname or parts.port == 0:
            raise ValueError(
                f"{text!r} is not a URL that starts with {schemes[0]}:// or {schemes[1]}://"
            )
        return text.strip()

    return AfterValidator(check)


Duration = Annotated[int, BeforeValidator(_duration)]
Confidence = Annotated[float, AfterValidator(_confidence)]
Symbol = Annotated[str, AfterValidator(instrument_key)]
Name = Annotated[str, Field(min_length=1, max_length=100)]
Positive = Annotated[FiniteFloat, Field(gt=0)]
HttpUrl = Annotated[str, _url("https", "http")]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)


class BybitSettings(Section):
    rest_url: HttpUrl = Field("https://api.bybit.com", description="The REST API.")
    ws_url: Annotated[str, _url("wss", "ws")] = Field(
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
    pairs: list[Annotated[str, AfterValidator(_pair)]] | None = Field(
        None,
        max_length=MOST_SYMBOLS,
        description="The watched pairs: by default all, or past ten assets each against BTC.",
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


class PositionSettings(Section):
    symbol: Symbol = Field(description="As Bybit spells it.")
    size: FiniteFloat = Field(description="In the base coin; negative when short.")
    category: Literal["linear", "spot", "inverse", "option"] = Field(
        "linear", description="`linear` or `spot`. An `inverse` or `option` position is unpriced."
    )

    @property
    def key(self) -> str:
        return instrument_key(self.symbol, self.category)


class LimitSettings(Section):
    measure: Literal["var", "cvar", "stress"] = Field(description="`var`, `cvar` or `stress`.")
    horizon: Duration | None = Field(None, description="For `var` and `cvar`.")
    confidence: Confidence | None = Field(None, description="For `var` and `cvar`.")
    scenario: str | None = Field(
        None, description="For `stress`: the scenario whose loss is limited."
    )
    statistic: Literal["median", "p95"] = Field(
        "median", description="For `stress`: `median` or `p95`."
    )
    max_usd: Positive | None = Field(None, description="The limit in dollars.")
    max_equity_share: Positive | None = Field(None, description="Or as a share of `equity_usd`.")

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if (self.max_usd is None) == (self.max_equity_share is None):
            raise ValueError("give one of max_usd and max_equity_share")
        needed = {"scenario"} if self.measure == "stress" else {"horizon", "confidence"}
        given = {name for name in ("scenario", "horizon", "confidence") if getattr(self, name)}
        if given != needed:
            raise ValueError(f"a {self.measure} limit takes {' and '.join(sorted(needed))}")
        return self


class PortfolioSettings(Section):
    positions: list[PositionSettings] = Field(max_length=1_000, description="What it holds.")
    limits: list[LimitSettings] = Field([], max_length=100, description="Its limits.")
    equity_usd: Positive | None = Field(None, description="Its equity, for limits set as a share.")
    reverse_loss_usd: Positive | None = Field(
        None,
        description="The loss that reverse stress explains. By default a tenth of gross exposure.",
    )


class ScenarioSettings(Section):
    horizon: Duration = Field(HOUR, description="The time in which it happens.")
    shocks: Annotated[dict[str, str | float], AfterValidator(_shocks)] = Field(
        {}, description='By symbol: `"-15%"`, `"<=-15%"`, `">=10%"`, `"q1%"` or `"<=q1%"`.'
    )
    volatility: float = Field(1.0, gt=0, le=100, description="Multiplies every volatility.")
    correlation: float = Field(
        0.0, ge=0, le=1, description="Moves every correlation this share of the way to 1."
    )
    replay: Annotated[str, AfterValidator(_period)] | None = Field(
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


class AlarmSettings(Section):
    false_alarms_per_year: float = Field(
        MonitorConfig.false_alarms_per_year,
        ge=0.01,
        le=1_000,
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
    instruments: list[Symbol] = Field([], description="Reserved: no hedges are proposed yet.")
    webhook_url: HttpUrl | None = Field(None, description="Reserved.")
    webhook_secret: str | None = Field(None, repr=False, description="Reserved.")
    hold: Duration = Field(10, description="Reserved.")


class LogSettings(Section):
    format: Literal["text", "json"] = Field("text", description="`text` or `json`.")
    level: Literal["debug", "info", "warning", "error"] = Field(
        "info", description="The least severity shown."
    )


class Settings(BaseSettings):
    model_config = SettingsConfigDict(
        env_prefix=ENV_PREFIX, env_nested_delimiter="__", extra="forbid"
    )

    listen: Annotated[str, AfterValidator(_address)] = Field(
        "127.0.0.1:9753", description="Where HTTP is served."
    )
    state_dir: Path = Field(Path("state"), description="Reserved: nothing is stored yet.")
    log: LogSettings = LogSettings()
    bybit: BybitSettings = BybitSettings()
    risk: RiskSettings = RiskSettings()
    portfolios: dict[Name, PortfolioSettings] = Field({}, max_length=200)
    scenarios: dict[Name, ScenarioSettings] = Field({}, max_length=200)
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
        for name, scenario in self.scenarios.items():
            if scenario.replay:
                with blaming(f"scenarios.{name}.replay"):
                    Period.parse(scenario.replay).check_grid(self.risk.finest_bar)
        for name, portfolio in self.portfolios.items():
            for index, limit in enumerate(portfolio.limits):
                if fault := self._limit_fault(portfolio, index, limit):
                    raise ValueError(f"portfolios.{name}.limits[{index}]: {fault}")
        return self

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
        if limit.max_equity_share and not portfolio.equity_usd:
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
        return ["[hedging] has no effect: this version proposes no hedges"] if self.hedging else []

    @property
    def instruments(self) -> tuple[str, ...]:
        """Every instrument that a position, a scenario or a pair names."""
        held = [p.key for portfolio in self.portfolios.values() for p in portfolio.positions]
        shocked = [symbol for scenario in self.scenarios.values() for symbol in scenario.shocks]
        paired = [symbol for pair in self.risk.pairs or [] for symbol in pair.split("/")]
        return tuple(dict.fromkeys(held + shocked + paired))

    def monitor_config(self, symbols: tuple[str, ...]) -> MonitorConfig:
        """The engine's share of the settings, given the instruments that can be priced."""
        risk = self.risk
        config = MonitorConfig(
            symbols=symbols,
            portfolios=tuple(
                Portfolio(
                    name,
                    tuple(Position(p.key, p.size) for p in book.positions),
                    book.reverse_loss_usd,
                )
                for name, book in self.portfolios.items()
            ),
            horizons=tuple(dict.fromkeys(risk.horizons)),
            confidences=tuple(sorted(set(risk.confidences))),
            scenarios=tuple(scenario.scenario(name) for name, scenario in self.scenarios.items()),
            model=risk.model,
            classic_variance=risk.variance,
            classic_innovations=risk.innovations,
            finest_bar=risk.finest_bar,
            draws=risk.draws,
            false_alarms_per_year=self.alarms.false_alarms_per_year,
        )
        if risk.pairs is None:
            return config
        pairs = (pair.partition("/")[::2] for pair in dict.fromkeys(risk.pairs))
        return replace(config, pairs=tuple(pairs))
