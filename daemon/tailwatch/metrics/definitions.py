"""Every metric: its name, its labels and its meaning. Names ending in _total are counters."""

from enum import Enum

_RISK = "portfolio horizon confidence"
_PAIR = "pair horizon"
_CHALLENGER = "model pair horizon"
_SYMBOL = "symbol category"
_LIMIT = "portfolio measure horizon confidence scenario statistic coin"


class Metric(Enum):
    """A member's name, in lower case and after "tailwatch_", is the metric's."""

    VAR_USD = _RISK, "Value at risk: the loss exceeded with probability 1 - confidence."
    CVAR_USD = _RISK, "Conditional value at risk: the mean loss beyond VaR."
    PROFIT_USD = "portfolio period", "Profit in the `day`, with fees and funding, and no transfers."
    PROFIT_FEES_USD = "portfolio period", "The fees that an account paid within that."
    PROFIT_FUNDING_USD = "portfolio period", "The funding that it received within that."
    DRAWDOWN_USD = "portfolio", "The fall of its running profit from the peak of the last 30 days."
    MEMBER_CVAR_USD = "portfolio member horizon confidence", "A member's part of its firm's CVaR."
    MEMBERS_DIVERSIFICATION_USD = _RISK, "The sum of a firm's members' own CVaRs, less the firm's."
    MEMBER_UNSURE = "portfolio member horizon", "1 while a member is unknown or in doubt."
    PORTFOLIO_IN_TOTALS = (
        "portfolio",
        "0 if others already hold its positions: a firm, or a second portfolio of one account.",
    )
    EVENT_VAR_USD = _RISK, "VaR at its highest while the calendar's next event is in the horizon."
    EVENT_CVAR_USD = _RISK, "The same for CVaR."
    NEXT_EVENT_SECONDS = "kind", "Market time left until the calendar's next event."
    EVENT_ENTERS_SECONDS = "horizon", "Market time left until that event enters the horizon."
    CALENDAR_LEFT_SECONDS = "", "Market time left until the last release in the calendar."
    RISK_UPDATED_TIMESTAMP_SECONDS = (
        "portfolio horizon",
        "Wall time of the oldest price in the last published figure.",
    )
    STRESS_UPDATED_TIMESTAMP_SECONDS = (
        "",
        "Wall time of the prices behind stress, margin left, liquidation and diversification.",
    )
    CRASH_UPDATED_TIMESTAMP_SECONDS = (
        "",
        "Wall time of the prices behind the real crashes' figures.",
    )
    LADDER_UPDATED_TIMESTAMP_SECONDS = (
        "",
        "Wall time of the prices behind the ladder and reverse stress.",
    )
    RISK_UNAVAILABLE = (
        "portfolio horizon reason",
        "1 for the reason that the figures are missing; all are 0 while they are published.",
    )
    RISK_IN_DOUBT = (
        "portfolio horizon",
        "1 while the model does not fit, the positions are unsure, or too much is proxied.",
    )
    REALISED_LOSS_USD = (
        "portfolio horizon",
        "The loss over the last whole horizon, on the positions held at its start.",
    )
    REALISED_VAR_USD = _RISK, "The VaR that was forecast for that same horizon."
    EXPOSURE_USD = f"portfolio {_SYMBOL}", "Dollars held in a symbol; negative when short."
    GROSS_EXPOSURE_USD = "portfolio", "The sum of the exposures' sizes, stablecoins apart."
    NET_EXPOSURE_USD = "portfolio", "Longs less shorts, stablecoins apart."
    BETA_USD = (
        "portfolio horizon symbol",
        "The holding of BTC, or else of the symbol named, that moves most like the book.",
    )
    CVAR_CONTRIBUTION_USD = (
        f"{_RISK} {_SYMBOL}",
        "A position's part of CVaR; the parts sum to it. A coin's options count as one.",
    )
    DIVERSIFICATION_USD = _RISK, "The sum of the positions' own CVaRs, less the book's."
    EQUITY_USD = "portfolio", "Equity as last stated, with the gains and losses since, at marks."
    MARGIN_BALANCE_USD = "portfolio", "The equity that counts as margin, after haircuts."
    MAINTENANCE_MARGIN_USD = "portfolio", "Maintenance margin, at present marks."
    FREE_MARGIN_USD = "portfolio", "The margin balance less maintenance margin."
    MARGIN_RATE_RATIO = (
        "portfolio",
        "Maintenance margin over the margin balance, up to 100. At 1 Bybit liquidates.",
    )
    MARGIN_GAP_USD = "portfolio", "Our free margin less Bybit's, at its last statement."
    MARGIN_APPROXIMATE = (
        "portfolio",
        "1 under portfolio margin, or while a stand-in serves for a tier, a rate or a mark.",
    )
    LIQUIDATION_MOVE_RATIO = (
        "portfolio direction symbol",
        "The move of BTC, or else of the symbol named, that liquidates; absent if none does.",
    )
    CLOSE_COST_USD = (
        "portfolio",
        "Slippage from the mid price, and fees, to close every derivative.",
    )
    CLOSE_BEYOND_BOOK_USD = (
        "portfolio",
        "Dollars of positions that the order books cannot take. Above 0, closing costs more.",
    )
    FUNDING_USD = "portfolio", "Funding to pay in 24 hours at present rates; negative if received."
    LIQUIDATION_CHANCE_RATIO = (
        "portfolio horizon",
        "The chance of touching liquidation within the horizon.",
    )
    GREEK_USD = (
        "portfolio coin greek",
        "Delta, gamma for +1%, vega for a point, and theta for a day. Delta counts hedges too.",
    )
    OPTION_PROFIT_USD = (
        "portfolio coin move volatility_points",
        "The profit on a coin's holdings, at once, if its price and its options' volatility move.",
    )
    POSITIONS_FAULT = (
        "portfolio source",
        "1 while newer positions cannot be read, and the last good ones stand.",
    )
    POSITIONS_UNSURE = (
        "portfolio",
        "1 while an account's stream and REST cannot be reconciled, or a size may predate a split.",
    )
    POSITION_FORCED = (
        f"portfolio {_SYMBOL} kind",
        "1 while a position is in liquidation or deleveraging, and for ten minutes after.",
    )
    KEY_EXPIRY_SECONDS = "account", "Time left until an account's key expires, if it does."
    HEDGE_BLOCKED = (
        "portfolio",
        "1 while stale, unsure or incomplete data would prevent a proposal.",
    )
    BREACH_UNHEDGED_SECONDS = (
        "portfolio reason",
        "How long a limit has been broken, past its hold, with no proposal that can be filled.",
    )
    HEDGE_PROPOSAL_QUANTITY = (
        f"portfolio {_SYMBOL}",
        "An order of the standing proposal; negative to sell.",
    )
    HEDGE_QUANTITY = (
        f"portfolio {_SYMBOL}",
        "The part of a position that is Tailwatch's own hedge; negative when short.",
    )
    HEDGE_UNNEEDED_USD = (
        "portfolio reason",
        "Dollars of that hedge that should be lifted: calm, uncovered or adds_risk.",
    )
    HEDGE_IN_DOUBT = (
        "portfolio",
        "1 while it is unknown what part of a position is the hedge, so that none of it is lifted.",
    )
    HEDGE_RESULT_USD = "portfolio", "What all its hedges have saved, after costs and funding."
    HEDGE_POSTS_TOTAL = "result", "Posts of proposals: ok or error."
    POSITION_UNPRICED = (
        f"portfolio {_SYMBOL}",
        "1 if a position cannot be priced, which leaves its portfolio without figures.",
    )
    PROXIED_USD = "portfolio", "Gross dollars that a proxy stands in for, on any horizon."
    POSITION_PROXIED_USD = (
        f"portfolio {_SYMBOL} reason",
        "Dollars held in a symbol that has a proxy; negative when short.",
    )
    DELISTING_SECONDS = (
        f"portfolio {_SYMBOL}",
        "Time left until a held contract expires or is delisted.",
    )
    LIMIT_USD = _LIMIT, "A limit, in dollars."
    LIMIT_RATIO = _LIMIT, "A limit on leverage, the margin rate or the chance of liquidation."
    LIMIT_USE_RATIO = _LIMIT, "How much of a limit is used; above 1 it is broken."
    LIMIT_FIGURE_USD = _LIMIT, "The figure that a limit is on; for leverage, gross exposure."
    LIMIT_WARN_RATIO = _LIMIT, "The use from which a limit is near."
    LIMIT_NOTE_INFO = f"{_LIMIT} note", "1 for a limit that has a note."
    EVENT_LIMIT_USE_RATIO = _LIMIT, "A limit's use at the calendar's next event."
    LIMIT_UNKNOWN = _LIMIT, "1 while a limit cannot be judged, as its figure or equity is missing."

    STRESS_LOSS_USD = (
        "portfolio scenario statistic",
        "The loss in a scenario: median and p95. In a replay, at its end and at its worst.",
    )
    STRESS_NAIVE_LOSS_USD = (
        "portfolio scenario",
        "The loss in a scenario if the other symbols stood still.",
    )
    STRESS_MARGIN_LEFT_USD = (
        "portfolio scenario statistic",
        "Free margin in a scenario: median, and p95 for the bad case. Under 0 is liquidation.",
    )
    STRESS_ORDERS_LOSS_USD = (
        "portfolio scenario",
        "The further loss from the resting orders that a scenario would fill.",
    )
    STRESS_ORDERS_MARGIN_USD = "portfolio scenario", "The further free margin that they would take."
    CRASH_ORDERS_LOSS_USD = "portfolio crash", "The further loss from them in a real crash."
    CRASH_ORDERS_MARGIN_USD = "portfolio crash", "The further free margin that they would take."
    ORDERS_UNKNOWN = "portfolio", "1 while its account's open orders cannot be read."
    STRESS_MOVE_RATIO = (
        f"scenario {_SYMBOL} statistic",
        "A symbol's move in a scenario: p05, median and p95.",
    )
    STRESS_LIKELIHOOD_RATIO = (
        "scenario",
        "The model's chance of moves at least this far within the scenario's horizon.",
    )
    STRESS_INFO = (
        "scenario horizon copula",
        "1 while a scenario is published; names the copula that served it.",
    )
    CRASH_LOSS_USD = "portfolio crash", "The loss at the worst point of a real crash or squeeze."
    CRASH_MARGIN_LEFT_USD = (
        "portfolio crash",
        "The least free margin on the way through a real crash. Under 0 is liquidation.",
    )
    CRASH_STOOD_IN_USD = (
        "portfolio crash",
        "The gross exposure that a stand-in moves in a real crash, as it has no bars of its own.",
    )
    LADDER_LOSS_USD = (
        "portfolio horizon move statistic",
        "The loss given a move of BTC: median and p95.",
    )
    REVERSE_STRESS_LOSS_USD = "portfolio horizon", "The loss that reverse stress explains."
    REVERSE_STRESS_MOVE_RATIO = (
        f"portfolio horizon {_SYMBOL}",
        "A held symbol's move in the likeliest way to that loss.",
    )

    PRICE_USD = _SYMBOL, "The confirmed price."
    SERIES_BREAKS = (
        f"{_SYMBOL} kind",
        "How many breaks have been mended in the history held: split, or absurd_close.",
    )
    VOLATILITY_RATIO = (
        f"{_SYMBOL} horizon",
        "The standard deviation of the log-return over the horizon.",
    )
    IMPLIED_VOLATILITY_RATIO = "coin", "The implied volatility at the money and at 30 days, a year."
    IMPLIED_SKEW_RATIO = "coin", "The log of a put's volatility one deviation out, over the level."
    IMPLIED_HISTORY_RATIO = (
        "coin horizon",
        "The share of the implied level's forecast that rests on history. The rest is priors.",
    )
    RISK_COPULA_INFO = "portfolio horizon copula", "1 for the copula that made VaR: t or vine."
    RISK_COPULA_RHO = _PAIR, "The pair's correlation in the t copula from which VaR is drawn."
    RISK_COPULA_NU = "horizon", "The degrees of freedom of the t copula from which VaR is drawn."
    COPULA_IN_VAR = (
        _PAIR,
        "1 if the vine draws VaR from the pair's own copula; 0 if its gauges are only indicators.",
    )
    COPULA_RHO = _PAIR, "The correlation of the pair's time-varying t copula."
    COPULA_NU = _PAIR, "The degrees of freedom of the pair's time-varying t copula."
    COPULA_DELTA = (
        _PAIR,
        "The parameter of the pair's time-varying Gumbel copula, rotated 180 degrees.",
    )
    COPULA_TAU = _PAIR, "Kendall's tau."
    COPULA_TAIL_DEPENDENCE_RATIO = (
        f"{_PAIR} tail",
        "Lower and upper tail dependence under the best family.",
    )
    COPULA_FAMILY_INFO = (
        f"{_PAIR} family",
        "1 for the pair's best family, or under classic its chosen one.",
    )

    PAIR_DIVERGENCE_PROBABILITY_RATIO = (
        _PAIR,
        "The chance of the second symbol's last move or a lower one, given the first's.",
    )
    PAIR_DIVERGENCE_CUMULATIVE = (
        _PAIR,
        "The running sum of that chance less a half, with a half-life of 24 horizons.",
    )
    PAIR_DIVERGENCE_Z = (
        _PAIR,
        "That sum in standard deviations; high when the second has outrun the first.",
    )
    TRADES_PER_SECOND = _SYMBOL, "The rate of trades over the last minute."
    DURATION_CONCORDANCE = (
        _SYMBOL,
        "Kendall's tau of each wait between trades with the next, over the last 1,000.",
    )

    CHALLENGER_GAIN = (
        _CHALLENGER,
        "A challenger's mean predictive log-density less the default's, in nats.",
    )
    CHALLENGER_OBSERVATIONS = _CHALLENGER, "The horizons in that mean: the latest 1,000 at most."
    CHALLENGER_FAILING = _CHALLENGER, "1 if a challenger's latest fit failed."
    CHALLENGER_RHO = (
        f"{_CHALLENGER} statistic",
        "A challenger's correlation: its estimate, and for GPCC p10 and p90.",
    )
    CHALLENGER_HIGH_REGIME_RATIO = (
        _CHALLENGER,
        "The hidden Markov model's chance of its more correlated regime.",
    )

    ALARM_ACTIVE = "kind subject", "1 while an alarm is active, on any horizon."
    ALARMS_TOTAL = "kind subject", "Times that an alarm has become active."
    ALARM_EVIDENCE = (
        "kind subject name",
        "The numbers behind an active alarm, such as before, after and multiple.",
    )
    ALARM_LEVEL_RATIO = (
        "kind subject horizon",
        "How near a detector is to its threshold: 0 at rest, and 1 on it.",
    )
    GOODNESS_OF_FIT_P_VALUE = (
        "subject horizon",
        "A rolling test that a symbol's margin, or the copula, fits.",
    )

    INFO = "version model source", "1. The source is bybit, replay or synthetic."
    READY = "", "1 while /readyz answers 200."
    SETTINGS_FAULT = "", "1 if the latest reload was refused."
    CLOCK_OFFSET_SECONDS = "", "The exchange's clock less this machine's."
    MARKET_TIME_SECONDS = "", "The exchange's time at the latest bar or price."
    FEED_AGE_SECONDS = (
        _SYMBOL,
        "The age of a symbol's price: since its last frame came, or was sent.",
    )
    FEED_TOPIC_AGE_SECONDS = f"{_SYMBOL} topic", "Time since the last frame of one topic."
    FEED_CONNECTED = "category", "1 while the WebSocket is open."
    FEED_RECONNECTS_TOTAL = "category", "Connections lost or refused."
    FEED_BAD_FRAMES_TOTAL = "category", "Frames that could not be read."
    FEED_REFUSED_TOPICS = "category", "Topics that Bybit is refusing."
    FEED_COALESCING = "category", "1 while trades come too fast, and only the latest are read."
    FEED_COALESCED_FRAMES_TOTAL = "category", "Frames of trades passed over for that reason."
    FEED_BARS_TOTAL = f"{_SYMBOL} bar", "Closed bars passed to the model, history included."
    FEED_GAPS_TOTAL = (
        f"{_SYMBOL} bar",
        "Times that bars were missing from the stream and sought over REST.",
    )
    FEED_REPEATS_TOTAL = f"{_SYMBOL} bar", "Confirmed candles ignored as repeated or old."
    FEED_CONFLICTS_TOTAL = (
        f"{_SYMBOL} bar",
        "Times that two statements of a closed bar have differed.",
    )
    REST_REQUESTS_TOTAL = "result", "REST requests: ok or error."
    ALERT_POSTS_TOTAL = "result", "Posts straight to Alertmanager, if any peer is set: ok or error."
    HISTORY_LOADED_RATIO = "", "The share of history loaded since the start."
    FIT_AGE_SECONDS = "horizon", "Market time since the serving fit's cut-off."
    FIT_FAILING = "horizon", "1 if the latest fit failed."
    FIT_DURATION_SECONDS = "horizon", "How long the latest fit took."
    FITS_TOTAL = "horizon result", "Fits: ok or failed."
    STORAGE_FAILING = "", "1 while the state cannot be written, as on a full disk."
    STORAGE_SIZE_BYTES = "", "The size of the state's file."
    STORAGE_SET_ASIDE_TOTAL = "", "Unusable state files set aside since the start."
    STORAGE_DROPPED_TOTAL = "", "Writes of history given up, after writing had failed for long."
    COMPUTE_DURATION_SECONDS = "", "How long the latest refresh of every figure took."
    LOOP_LAG_SECONDS = "", "The event loop's longest delay in the last ten seconds."

    # Enum's own hash is slow Python, and a scrape hashes every sample's metric.
    __hash__ = object.__hash__

    def __init__(self, labels: str, meaning: str) -> None:
        self.labels, self.meaning = labels.split(), meaning

    @property
    def full_name(self) -> str:
        return f"tailwatch_{self.name.lower()}"

    @property
    def kind(self) -> str:
        return "counter" if self.name.endswith("_TOTAL") else "gauge"
