"""The settings of portfolios and accounts, and the body that pushes a book."""

import hashlib
from functools import cached_property
from typing import Annotated, Literal, Self

from pydantic import (
    AfterValidator,
    Field,
    FiniteFloat,
    SecretStr,
    StringConstraints,
    model_validator,
)

from tailwatch.core.contracts import Contract
from tailwatch.core.suggest import did_you_mean
from tailwatch.core.symbols import instrument_key
from tailwatch.limits.measure import MEASURES, LimitMeasure
from tailwatch.settings.values import (
    MOST_POSITIVE,
    Confidence,
    Duration,
    LocalPath,
    Name,
    Positive,
    Section,
    Share,
    Symbol,
)
from tailwatch_engine.margin.holdings import TAKER_FEE
from tailwatch_engine.portfolio.positions import Position

MOST_HOLDINGS = 2_000
UNSET_KEY = "PASTE_HERE"  # what `tailwatch init` leaves in place of a key and its secret

Margin = Annotated[FiniteFloat, Field(ge=0, le=MOST_POSITIVE)]


class Holding(Section):
    symbol: Symbol = Field(description="As Bybit spells it.")
    size: FiniteFloat = Field(
        gt=-1e18,
        lt=1e18,
        description="Bybit's own quantity, which is dollars if inverse; negative when short.",
    )
    category: Literal["linear", "spot", "inverse", "option"] = Field(
        "linear", description="`linear`, `spot`, `inverse` or `option`. An option's name is enough."
    )
    entry_price: Positive | None = Field(
        None,
        description="It matters if inverse, in USDC, or a what-if. By default, the present one.",
    )

    @property
    def key(self) -> str:
        return instrument_key(self.symbol, self.category)

    @property
    def contract(self) -> Contract:
        return Contract.of(self.key)

    def position(self, mark: float | None = None, last_price: float | None = None) -> Position:
        return self.contract.position(self.size, self.entry_price, mark, last_price)


BOUNDS = {"max_usd", "max_equity_share", "max_ratio", "min_usd"}


REMARKS = {"warn_at", "note"}  # they change neither a limit's figure nor its bound


def _measures(setting: str = "", conjunction: str = "and") -> str:
    """Those that take this setting, or all of them."""
    *others, last = (
        f"`{name}`"
        for name, m in MEASURES.items()
        if setting in ("", *m.takes, *m.may_take, *m.bounded_by)
    )
    return f"{', '.join(others)} {conjunction} {last}" if others else last


def _checked_measure(name: str) -> str:
    if name not in MEASURES:
        raise ValueError(f"use one of {', '.join(MEASURES)}{did_you_mean(name, MEASURES)}")
    return name


class LimitSettings(Section):
    measure: Annotated[str, AfterValidator(_checked_measure)] = Field(
        description=f"{_measures(conjunction='or')}.", json_schema_extra={"enum": [*MEASURES]}
    )
    horizon: Duration | None = Field(None, description=f"For {_measures('horizon')}.")
    confidence: Confidence | None = Field(None, description=f"For {_measures('confidence')}.")
    scenario: str | None = Field(
        None,
        description=f"For {_measures('scenario')}. `worst_crash` is the worst of the real crashes.",
    )
    statistic: Literal["median", "p95"] = Field(
        "median",
        description="With a scenario: `median`, or `p95`: its bad case, or a replay's worst point.",
    )
    max_usd: Positive | None = Field(None, description="The limit, in dollars.")
    max_equity_share: Positive | None = Field(None, description="Or as a share of equity.")
    max_ratio: Positive | None = Field(
        None, description=f"The limit on {_measures('max_ratio', 'or')}, such as 0.5."
    )
    min_usd: Margin | None = Field(None, description="The least `margin_left`; 0 is liquidation.")
    # Stored digests of a limit's `repr` must not change, so later fields are left out of it.
    coin: (
        Annotated[str, StringConstraints(pattern=r"^[A-Za-z0-9]{1,30}$", to_upper=True)] | None
    ) = Field(
        None, repr=False, description=f"For {_measures('coin')}, such as `SOL`. By default, all."
    )
    warn_at: Share = Field(0.8, repr=False, description="The share of it from which it is near.")
    note: str = Field(
        "", max_length=200, repr=False, description="Why it is there. Its alerts repeat this."
    )

    @property
    def kind(self) -> type[LimitMeasure]:
        return MEASURES[self.measure]

    @property
    def is_on_margin(self) -> bool:
        return self.kind.is_on_margin

    @property
    def needs_equity(self) -> bool:
        return bool(self.max_equity_share) or self.is_on_margin or self.kind.needs_equity

    @model_validator(mode="after")
    def _complete(self) -> Self:
        needed, bounds = self.kind.takes, self.kind.bounded_by
        bounded = [name for name in BOUNDS if getattr(self, name) is not None]
        if len(bounded) != 1 or bounded[0] not in bounds:
            raise ValueError(f"give {'one of ' * (len(bounds) > 1)}{' and '.join(bounds)}")
        given = {name for name in ("scenario", "horizon", "confidence") if getattr(self, name)}
        if given != set(needed):
            takes = " and ".join(needed) or "no horizon, confidence or scenario"
            raise ValueError(f"a {self.measure} limit takes {takes}")
        if self.coin and "coin" not in self.kind.may_take:
            raise ValueError(f"a {self.measure} limit takes no coin")
        if (self.max_ratio or 0) > self.kind.most_ratio:
            raise ValueError(f"max_ratio: should be at most {self.kind.most_ratio:g}")
        return self


class PortfolioSettings(Section):
    """With no `positions`, `file`, `account` or `members`, it waits for positions to be pushed."""

    positions: list[Holding] | None = Field(None, max_length=MOST_HOLDINGS)
    file: LocalPath | None = Field(
        None, description="Or follow this CSV file, relative to the settings."
    )
    columns: dict[str, str] = Field(
        {}, description='The names of its columns, where they cannot be guessed: `{size = "Qty"}`.'
    )
    account: str | None = Field(None, description="Or follow this entry of `accounts`.")
    members: list[Name] = Field(
        [], max_length=200, repr=False, description="Or add up these portfolios, as a firm."
    )
    max_age: Duration | None = Field(
        None, description="Pushed positions are stale after this long. By default, never."
    )
    shard: int | None = Field(
        None,
        ge=1,
        le=999,
        description="The shard that serves it. By default they are dealt out in turn.",
    )
    limits: list[LimitSettings] = Field([], max_length=100)
    equity_usd: Positive | None = Field(
        None,
        description="Its equity, to which gains and losses are added. An account gives its own.",
    )
    maintenance_margin_usd: Margin | None = Field(
        None, description="Its maintenance margin then. By default, what Bybit's tiers give."
    )
    taker_fee: float = Field(
        TAKER_FEE, ge=0, lt=0.1, description="On its contracts. An account gives its own."
    )
    reverse_loss_usd: Positive | None = Field(
        None,
        description="The loss that reverse stress explains. By default a tenth of gross exposure.",
    )

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if sum(source is not None for source in (self.positions, self.file, self.account)) > 1:
            raise ValueError("give only one of positions, file and account")
        own = self.model_fields_set - {"members", "limits", "shard", "reverse_loss_usd"}
        if self.members and own:
            raise ValueError(f"its members give its positions and equity, so leave out {min(own)}")
        if self.members and (limit := next((x for x in self.limits if x.is_on_margin), None)):
            raise ValueError(f"margin is never pooled, so set {limit.measure} on each member")
        if self.columns and not self.file:
            raise ValueError("columns are those of a file, so give file too")
        return self


class AccountSettings(Section):
    api_key: SecretStr = Field(
        description="Read-only. From the environment or `secrets_file` alone."
    )
    api_secret: SecretStr = Field(description="Likewise.")
    reconcile_every: Duration = Field(
        30, description="How often REST is asked for the whole account."
    )
    max_lag: Duration = Field(
        60, description="The longest that REST or the private stream may run behind the other."
    )
    ignore_coins: tuple[str, ...] = Field(
        (), description="Coins to leave out, such as one that Bybit gives no dollar value."
    )


class PushedBook(Section):
    """The whole book. Give a new `version` to have the same positions hedged a second time."""

    positions: list[Holding] = Field(max_length=MOST_HOLDINGS)
    equity_usd: Positive | None = None
    maintenance_margin_usd: Margin | None = None
    version: str = Field("", max_length=200)

    @cached_property
    def digest(self) -> str:
        return hashlib.sha256(self.model_dump_json().encode()).hexdigest()
