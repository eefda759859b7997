"""The settings as a whole, and the checks that span sections."""

from pathlib import Path
from typing import Annotated, Self

from pydantic import (
    AfterValidator,
    Field,
    PrivateAttr,
    field_validator,
    model_validator,
)
from pydantic_settings import BaseSettings, PydanticBaseSettingsSource, SettingsConfigDict

from tailwatch.bybit.wire import INTERVALS
from tailwatch.core.suggest import did_you_mean
from tailwatch.core.symbols import underlying_key
from tailwatch.settings.books import (
    BOUNDS,
    REMARKS,
    AccountSettings,
    LimitSettings,
    PortfolioSettings,
)
from tailwatch.settings.members import books_within, check_members, merged
from tailwatch.settings.sections import (
    MOST_SYMBOLS,
    AlarmSettings,
    AlertmanagerSettings,
    ApiSettings,
    BybitSettings,
    ChallengerSettings,
    HedgingSettings,
    LogSettings,
    RiskSettings,
    ScenarioSettings,
)
from tailwatch.settings.values import (
    Duration,
    LocalPath,
    Name,
    checked_address,
    checked_shard,
    split_shard,
)
from tailwatch_engine.core.errors import InputError, error_context
from tailwatch_engine.core.times import DAY, HOUR, format_duration
from tailwatch_engine.data.calendar import Calendar
from tailwatch_engine.model.challenger_names import MOST_CHALLENGERS
from tailwatch_engine.model.rolling.schedule import bar_for
from tailwatch_engine.risk.crashes import WORST_CRASH
from tailwatch_engine.risk.periods import Period

ENV_PREFIX = "TAILWATCH_"
MOST_PORTFOLIOS = 200
EXAMPLE = "example"

_MOST_BARS_A_HORIZON = 10_000  # the bars of many hundred horizons are held in memory


class Settings(BaseSettings):
    model_config = SettingsConfigDict(
        env_prefix=ENV_PREFIX, env_nested_delimiter="__", extra="forbid"
    )

    listen: Annotated[str, AfterValidator(checked_address)] = Field(
        "127.0.0.1:9753", description="Where HTTP is served."
    )
    state_dir: LocalPath = Field(
        Path("state"), description="Where state is stored; relative to the working folder."
    )
    retention: Duration = Field(
        90 * DAY,
        validate_default=False,
        description="How long history is stored. Bars that a model needs stay longer.",
    )
    event_retention: Duration = Field(
        400 * DAY,
        validate_default=False,
        description="How long events are stored. They stay at least as long as `retention`.",
    )
    shard: Annotated[str, AfterValidator(checked_shard)] | None = Field(
        None, description='As `"1/2"`: serve only that share of the portfolios.'
    )
    secrets_file: LocalPath | None = Field(
        None, description="More TOML, for keys and tokens; relative to the settings."
    )
    api: ApiSettings = ApiSettings()
    accounts: dict[Name, AccountSettings] = Field({}, max_length=20)
    log: LogSettings = LogSettings()
    bybit: BybitSettings = BybitSettings()
    risk: RiskSettings = RiskSettings()
    portfolios: dict[Name, PortfolioSettings] = Field({}, max_length=MOST_PORTFOLIOS)
    scenarios: dict[Name, ScenarioSettings] = Field({}, max_length=200)
    challengers: list[ChallengerSettings] = Field([], max_length=MOST_CHALLENGERS)
    alarms: AlarmSettings = AlarmSettings()
    alertmanager: AlertmanagerSettings = AlertmanagerSettings()
    hedging: HedgingSettings | None = None

    _has_example: bool = PrivateAttr(False)
    _calendar: Calendar = PrivateAttr(Calendar())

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

    @field_validator("hedging", mode="before")
    @classmethod
    def _off_unless_given(cls, section: object) -> object:
        """The secret usually comes from the environment. By itself it does not turn hedging on."""
        only_a_secret = isinstance(section, dict) and section.keys() == {"webhook_secret"}
        return None if only_a_secret else section

    @model_validator(mode="after")
    def _agree(self) -> Self:
        if not self.portfolios:
            self._add_examples()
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
                with error_context(where):
                    _check_horizon(horizon, self.risk.finest_bar)
        for index, challenger in enumerate(self.challengers):
            if challenger.horizon not in self.risk.horizons:
                named = format_duration(challenger.horizon)
                raise ValueError(f"challengers[{index}].horizon: {named} is not in risk.horizons")
        for name, scenario in self.scenarios.items():
            if scenario.replay:
                with error_context(f"scenarios.{name}.replay"):
                    Period.parse(scenario.replay).check_grid(self.risk.finest_bar)
        for name, portfolio in self.portfolios.items():
            if portfolio.account is not None and portfolio.account not in self.accounts:
                raise ValueError(
                    f"portfolios.{name}.account: there are no keys for accounts.{portfolio.account}"
                )
        check_members(self.portfolios, self.source_of)
        for name, portfolio in self.portfolios.items():
            for index, limit in enumerate(portfolio.limits):
                if fault := self._limit_fault(name, index, limit):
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
        for names in self._served_together():
            if len({self.portfolios[name].shard for name in names} - {None}) > 1:
                raise ValueError(
                    f"portfolios.{names[-1]}.shard: {' and '.join(names)} have the same positions, "
                    "or are of one firm; pin them to one shard"
                )
        if self.portfolios and not self.served:
            raise ValueError(f"shard: no portfolio falls to {self.shard}")

    def source_of(self, name: str) -> str:
        """Where a portfolio's positions come from. Those with the same source share one hedge."""
        portfolio = self.portfolios.get(name)
        if portfolio and portfolio.account:
            key = self.accounts[portfolio.account].api_key
            return "account:" + next(n for n, each in self.accounts.items() if each.api_key == key)
        return f"file:{portfolio.file}" if portfolio and portfolio.file else f"portfolio:{name}"

    def books_within(self, name: str) -> list[str]:
        return list(books_within(self.portfolios, name))

    @property
    def counted(self) -> set[str]:
        """The named portfolios that add up to the whole desk, with no position twice."""
        own = (name for name, each in reversed(self.portfolios.items()) if not each.members)
        return set({self.source_of(name): name for name in own}.values())

    def _served_together(self) -> list[list[str]]:
        """A firm with its members, and those that two shards would each hedge."""
        groups: dict[str, list[str]] = {}
        for name, portfolio in self.portfolios.items():
            if self.hedging and portfolio.limits:
                groups.setdefault(self.source_of(name), []).append(name)
        firms = ([name, *each.members] for name, each in self.portfolios.items() if each.members)
        whole = merged([*(each for each in groups.values() if len(each) > 1), *firms])
        return [[name for name in self.portfolios if name in each] for each in whole]

    @property
    def elsewhere(self) -> dict[str, str]:
        """The portfolios that other shards serve, and which."""
        if not self.shard:
            return {}
        ours, count = split_shard(self.shard)
        dealt = {name: place % count + 1 for place, name in enumerate(self.portfolios)}
        shards = {name: each.shard or dealt[name] for name, each in self.portfolios.items()}
        for names in self._served_together():
            pinned = (self.portfolios[name].shard for name in names)
            shards |= dict.fromkeys(names, next(filter(None, pinned), dealt[names[0]]))
        return {name: f"{n}/{count}" for name, n in shards.items() if n != ours}

    @property
    def served(self) -> dict[str, PortfolioSettings]:
        """This shard's portfolios. `instruments` covers them all, so that the shards agree."""
        elsewhere = self.elsewhere
        return {name: each for name, each in self.portfolios.items() if name not in elsewhere}

    @property
    def calendar(self) -> Calendar:
        """The events that were read for `risk.calendar`."""
        return self._calendar

    def with_calendar(self, calendar: Calendar) -> Self:
        settings = self.model_copy()
        settings._calendar = calendar
        return settings

    def without_example(self) -> Self:
        """Without the example book, which is watched only until a real one is pushed."""
        if not (self._has_example and self.portfolios):
            return self
        return self.model_copy(update={"portfolios": {}})

    def _add_examples(self) -> None:
        # Invented positions must not enter a real desk's totals, or be hedged.
        if not (self.api.write_token or self.accounts or self.hedging):
            book = {"BTCUSDT": 1, "ETHUSDT": 20, "SOLUSDT": 200}
            positions = [{"symbol": symbol, "size": size} for symbol, size in book.items()]
            example = PortfolioSettings.model_validate({"positions": positions})
            self.portfolios, self._has_example = {EXAMPLE: example}, True
        if not self.scenarios:
            horizon = min(self.risk.horizons, key=lambda seconds: abs(seconds - HOUR))
            crash = {"horizon": format_duration(horizon), "shocks": {"BTCUSDT": "-15%"}}
            self.scenarios = {"btc_crash": ScenarioSettings.model_validate(crash)}

    def _limit_fault(self, name: str, index: int, limit: LimitSettings) -> str:
        portfolio = self.portfolios[name]
        for book in self.books_within(name) if limit.needs_equity else ():
            each = self.portfolios[book]
            if (each.positions is not None or each.file) and not each.equity_usd:
                what = "max_equity_share" if limit.max_equity_share else limit.measure
                whose = "the portfolio's" if book == name else f"{book}'s"
                return f"{what} needs {whose} equity_usd"
        if limit.horizon and limit.horizon not in self.risk.horizons:
            return f"the horizon {format_duration(limit.horizon)} is not in risk.horizons"
        if limit.confidence and limit.confidence not in self.risk.confidences:
            return f"the confidence {limit.confidence} is not in risk.confidences"
        if limit.scenario and limit.scenario not in (named := [*self.scenarios, WORST_CRASH]):
            hint = did_you_mean(limit.scenario, named)
            return f"there is no scenario {limit.scenario}{hint}"
        if limit.model_dump(exclude=BOUNDS | REMARKS) in [
            x.model_dump(exclude=BOUNDS | REMARKS) for x in portfolio.limits[:index]
        ]:
            return "an earlier limit is on the same figure"
        return ""

    @property
    def warnings(self) -> list[str]:
        """What is valid, but will not do what its writer may expect."""
        hedging = self.hedging
        found = hedging.warnings if hedging else []
        if hedging and not any(portfolio.limits for portfolio in self.portfolios.values()):
            found.append("no portfolio has a limit, so no hedge will be proposed")
        if not (self.portfolios or self.api.write_token):
            found.append("no portfolio is named, and none can be pushed without api.write_token")
        for name, p in self.portfolios.items():
            if p.members:
                continue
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
        holdings = (h for book in self.portfolios.values() for h in book.positions or () if h.size)
        held = [h.contract.underlying for h in holdings]
        shocked = [underlying_key(s) for each in self.scenarios.values() for s in each.shocks]
        pairs = [*(self.risk.pairs or []), *(challenger.pair for challenger in self.challengers)]
        paired = [symbol for pair in pairs for symbol in pair.split("/")]
        hedges = self.hedging.instruments if self.hedging else []
        named = held + shocked + paired + hedges + self.risk.symbols
        # A book that comes from elsewhere may hold nothing, and a model needs a symbol.
        return tuple(dict.fromkeys(named or ["BTCUSDT"]))


def _check_horizon(horizon: int, finest_bar: int) -> None:
    bar = bar_for(horizon, finest_bar)
    if horizon // bar > _MOST_BARS_A_HORIZON:
        raise InputError(
            f"a horizon of {format_duration(horizon)} is {horizon // bar:,} bars of "
            f"{format_duration(bar)}, and {_MOST_BARS_A_HORIZON:,} is the most"
        )
