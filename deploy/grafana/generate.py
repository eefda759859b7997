"""Writes the dashboards' JSON. Run `make generate` after changing this file.

Every query takes `max` or `min` across instances, so that identical daemons show once. None fills
in a missing value, so stale data shows as a gap.
"""

import json
import sys
from pathlib import Path
from string import ascii_uppercase

from grafana_foundation_sdk.builders import (
    bargauge,
    common,
    dashboard,
    prometheus,
    stat,
    statetimeline,
    table,
    timeseries,
)
from grafana_foundation_sdk.cog.encoder import JSONEncoder
from grafana_foundation_sdk.models import common as options
from grafana_foundation_sdk.models import dashboard as model
from grafana_foundation_sdk.models.prometheus import PromQueryFormat

SOURCE = options.DataSourceRef("prometheus", "${datasource}")
PORTFOLIO, HORIZON = 'portfolio="$portfolio"', 'horizon="$horizon"'
BOOK = f"{PORTFOLIO},{HORIZON}"
MEDIAN = 'statistic="median"'
AS_NUMBERS = [{"targetField": "move", "destinationType": "number"}]
USD, SHARE, SECONDS, NUMBER = "currencyUSD", "percentunit", "s", "none"


def by(labels, metric, selector="", pick="max"):
    return f"{pick} by ({labels}) (tailwatch_{metric}{{{selector}}})"


def increase(labels, counter, selector=""):
    return f"max by ({labels}) (increase(tailwatch_{counter}{{{selector}}}[5m]))"


def thresholds(*steps):
    return (
        dashboard.ThresholdsConfig()
        .mode(model.ThresholdsMode.ABSOLUTE)
        .steps([model.Threshold(*step) for step in steps])
    )


def panel(kind, title, description, unit, queries, span=12, height=8):
    """`queries` maps each legend to its expression."""
    built = (
        kind.Panel()
        .title(title)
        .description(description)
        .datasource(SOURCE)
        .unit(unit)
        .span(span)
        .height(height)
    )
    for name, (legend, expression) in zip(ascii_uppercase, queries.items(), strict=False):
        query = (
            prometheus.Dataquery()
            .ref_id(name)
            .datasource(SOURCE)
            .expr(expression)
            .legend_format(legend)
        )
        # A single figure must be the present one, and not the last that there was.
        query = query.range() if kind in (timeseries, statetimeline) else query.instant()
        built.with_target(query.format(PromQueryFormat.TABLE) if kind is table else query)
    return built.thresholds(thresholds((None, "blue")))


def graph(*arguments, **sizes):
    legend = (
        common.VizLegendOptions().show_legend(True).display_mode(options.LegendDisplayMode.LIST)
    )
    return (
        panel(timeseries, *arguments, **sizes)
        .span_nulls(False)
        .line_width(2)
        .legend(legend.placement(options.LegendPlacement.BOTTOM))
        .tooltip(common.VizTooltipOptions().mode(options.TooltipDisplayMode.MULTI))
    )


def now(kind, *arguments, **sizes):
    last = common.ReduceDataOptions().calcs(["last"])
    return panel(kind, *arguments, **sizes).no_value("unknown").reduce_options(last)


def figure(*arguments):
    return now(stat, *arguments, span=6, height=4).graph_mode(options.BigValueGraphMode.NONE)


def bars(*arguments, **sizes):
    return now(bargauge, *arguments, **sizes).orientation(options.VizOrientation.HORIZONTAL)


def words(*meanings):
    """Shows 0, 1, … as words with colours."""
    results = {
        str(value): model.ValueMappingResult(text, colour)
        for value, (text, colour) in enumerate(meanings)
    }
    return [model.ValueMap(options=results)]


def transform(name, **settings):
    return model.DataTransformerConfig(name, options=settings)


def liquidation():
    return [
        figure(
            "How far are we from liquidation?",
            "The move of BTC that liquidates, with the rest of the market following it.",
            SHARE,
            {
                "{{symbol}} {{direction}}": by(
                    "symbol, direction", "liquidation_move_ratio", PORTFOLIO
                )
            },
        )
        .no_value("no move does, or unknown")
        .text_mode(options.BigValueTextMode.VALUE_AND_NAME)
        .thresholds(
            thresholds(
                (None, "green"),
                (-0.15, "orange"),
                (-0.05, "red"),
                (0.05, "orange"),
                (0.15, "green"),
            )
        ),
        figure(
            "Margin rate",
            "Maintenance margin over the margin balance. At 100% Bybit liquidates.",
            SHARE,
            {"Rate": by("", "margin_rate_ratio", PORTFOLIO)},
        ).thresholds(thresholds((None, "green"), (0.5, "orange"), (0.8, "red"))),
        figure(
            "Margin left in the worst scenario",
            "In its median case. Under zero is liquidation.",
            USD,
            {"Left": by("", "stress_margin_left_usd", f"{PORTFOLIO},{MEDIAN}", "min")},
        ).thresholds(thresholds((None, "red"), (0, "green"))),
        figure(
            "Getting out, and staying in",
            "The cost to close every derivative now, the dollars that the order books cannot take, "
            "and a day's funding.",
            USD,
            {
                "To close": by("", "close_cost_usd", PORTFOLIO),
                "Beyond the book": by("", "close_beyond_book_usd", PORTFOLIO),
                "Funding": by("", "funding_usd", PORTFOLIO),
            },
        ),
    ]


def calendar():
    ahead = by("measure, horizon, confidence", "event_limit_use_ratio", PORTFOLIO)
    return [
        figure(
            "Next scheduled event",
            "The time until a release, or until futures reopen.",
            SECONDS,
            {"{{kind}}": by("kind", "next_event_seconds", pick="min")},
        ).text_mode(options.BigValueTextMode.VALUE_AND_NAME),
        figure(
            "VaR then",
            "At its highest while that event is in the horizon.",
            USD,
            {"{{confidence}}": by("confidence", "event_var_usd", BOOK)},
        ),
        bars(
            "Use of limits then",
            "Of the limits that an event moves.",
            SHARE,
            {"{{horizon}} {{measure}} {{confidence}}": ahead},
            height=4,
        )
        .min(0)
        .max(1)
        .thresholds(thresholds((None, "green"), (1, "orange"))),
    ]


def overview():
    def each(metric, selector="", pick="max"):
        return by("portfolio", metric, selector, pick)

    fullest, distance = (
        each("limit_use_ratio"),
        "min by (portfolio) (abs(tailwatch_liquidation_move_ratio))",
    )
    missing = f"sum by (portfolio, instance) (tailwatch_risk_unavailable{{{HORIZON}}})"
    # Mildest first. The worst that holds is the state.
    states = {
        ("Fine", "green"): each("risk_unavailable"),
        (
            "Near a limit",
            "yellow",
        ): "max by (portfolio) (tailwatch_limit_use_ratio > tailwatch_limit_warn_ratio)",
        ("In doubt", "orange"): f"{each('risk_in_doubt')} > 0 or {each('limit_unknown')} > 0",
        ("No figures", "red"): f"min by (portfolio) ({missing}) > 0",
        ("Limit broken", "red"): f"{fullest} > 1",
        (
            "Close to liquidation",
            "dark-red",
        ): f"{distance} < 0.05 or {each('margin_rate_ratio')} > 0.8",
    }
    ranked = [f"0 * ({holds}) + {rank}" for rank, holds in enumerate(states.values())]
    columns = {
        "State": " or ".join(reversed(ranked)),
        "Profit today": each("profit_usd"),
        "VaR": each("var_usd", HORIZON),
        "Fullest limit": fullest,
        "Worst crash": each("crash_loss_usd"),
        "To liquidation": distance,
    }
    names = {
        f"Value #{letter}": name for letter, name in zip(ascii_uppercase, columns, strict=False)
    }
    link = (
        "/d/tailwatch-desk?${datasource:queryparam}&${horizon:queryparam}"
        "&var-portfolio=${__data.fields.portfolio:percentencode}"
    )
    styles = {
        "portfolio": {"links": [{"title": "Open this book", "url": link}]},
        "State": {
            "unit": NUMBER,
            "mappings": words(*states),
            "custom.cellOptions": {"type": "color-background"},
        },
        "Fullest limit": {"unit": SHARE},
        "To liquidation": {"unit": SHARE},
    }
    description = (
        "Worst first. VaR is at the highest confidence, and the distance to liquidation is BTC's "
        "move. A dash is a figure that is unknown, or that the book does not have."
    )
    books = (
        panel(table, "Every portfolio", description, USD, columns, span=24, height=12)
        .no_value("–")
        .with_transformation(transform("merge"))
        .with_transformation(
            transform("organize", excludeByName={"Time": True}, renameByName=names)
        )
        .with_transformation(transform("sortBy", sort=[{"field": "State", "desc": True}]))
    )
    for column, style in styles.items():
        books.override_by_name(column, [model.DynamicConfigValue(*x) for x in style.items()])
    return [
        books,
        graph("Fullest limit", "Over 100% it is broken.", SHARE, {"{{portfolio}}": fullest}).min(0),
        graph("Profit today", "From 00:00 UTC.", USD, {"{{portfolio}}": columns["Profit today"]}),
    ]


def desk():
    ladder = by("move", "ladder_loss_usd", f"{BOOK},{MEDIAN}")
    limits = by("measure, confidence", "limit_usd", f'{BOOK},measure=~"c?var"')
    use = by(
        "measure, horizon, confidence, scenario, statistic, coin", "limit_use_ratio", PORTFOLIO
    )
    missing = f"min(sum by (instance) (tailwatch_risk_unavailable{{{BOOK}}}))"
    trust = f"2 * {missing} > 0 or {by('', 'risk_in_doubt', BOOK)}"
    var, cvar = (by("confidence", name, BOOK) for name in ("var_usd", "cvar_usd"))
    return [
        figure(
            "VaR",
            "The loss exceeded with probability 1 - confidence.",
            USD,
            {"{{confidence}}": var},
        ),
        figure("CVaR", "The mean loss beyond VaR.", USD, {"{{confidence}}": cvar}),
        figure(
            "Worst scenario",
            "The largest median loss of any scenario.",
            USD,
            {"Loss": by("", "stress_loss_usd", f"{PORTFOLIO},{MEDIAN}")},
        ),
        figure(
            "Can we trust it?",
            "Whether the figures are fresh, and the model fits.",
            NUMBER,
            {"Trust": trust},
        ).mappings(words(("Yes", "green"), ("In doubt", "orange"), ("No figures", "red"))),
        *liquidation(),
        graph(
            "VaR and CVaR against limits",
            "A gap is stale data.",
            USD,
            {
                "VaR {{confidence}}": var,
                "CVaR {{confidence}}": cvar,
                "{{measure}} {{confidence}} limit": limits,
            },
            span=16,
        ).min(0),
        bars(
            "Use of limits",
            "Each figure over its limit, on every horizon.",
            SHARE,
            {"{{horizon}} {{measure}} {{confidence}}{{scenario}}{{coin}} {{statistic}}": use},
            span=8,
        )
        .min(0)
        .max(1)
        .thresholds(thresholds((None, "green"), (0.8, "orange"), (1, "red"))),
        *calendar(),
        graph(
            "Today's profit, and drawdown",
            "From 00:00 UTC, with fees and funding and without transfers.",
            USD,
            {
                "Profit": by("", "profit_usd", PORTFOLIO),
                "Drawdown": by("", "drawdown_usd", PORTFOLIO),
            },
            span=24,
        ),
        graph(
            "Realised loss against VaR",
            "The loss over the last whole horizon, and the VaR that had been forecast for it.",
            USD,
            {
                "Loss": by("", "realised_loss_usd", BOOK),
                "VaR {{confidence}}": by("confidence", "realised_var_usd", BOOK),
            },
        ).line_interpolation(options.LineInterpolation.STEP_AFTER),
        graph(
            "Stress losses",
            "The median and 95th percentile in each scenario, and what resting orders would add.",
            USD,
            {
                "{{scenario}} {{statistic}}": by(
                    "scenario, statistic", "stress_loss_usd", PORTFOLIO
                ),
                "{{scenario}} orders": by("scenario", "stress_orders_loss_usd", PORTFOLIO),
            },
        ),
        bars(
            "Loss if BTC moves",
            "The median loss. A negative one is a gain.",
            USD,
            {"{{move}}": f"sort_desc({ladder})"},
            height=10,
        ),
        bars(
            "Moves in each scenario",
            "Each symbol's median move.",
            SHARE,
            {"{{scenario}} {{symbol}}": by("scenario, symbol", "stress_move_ratio", MEDIAN)},
            height=10,
        ),
        bars(
            "Loss in real crashes",
            "Today's book at the worst point of each crash or squeeze, worst first.",
            USD,
            {"{{crash}}": f"sort_desc({by('crash', 'crash_loss_usd', PORTFOLIO)})"},
            height=14,
        ),
        bars(
            "Margin left in real crashes",
            "The least on the way through each, worst first. Under zero is liquidation.",
            USD,
            {"{{crash}}": f"sort({by('crash', 'crash_margin_left_usd', PORTFOLIO, 'min')})"},
            height=14,
        ).thresholds(thresholds((None, "red"), (0, "green"))),
        bars(
            "Contributions to CVaR",
            "They sum to CVaR. A negative one is a hedge.",
            USD,
            {
                "{{symbol}} {{category}} {{confidence}}": by(
                    "symbol, category, confidence", "cvar_contribution_usd", BOOK
                )
            },
        ),
        graph(
            "Exposure",
            "Beta is the holding of BTC that moves most like the book.",
            USD,
            {
                "Gross": by("", "gross_exposure_usd", PORTFOLIO),
                "Net": by("", "net_exposure_usd", PORTFOLIO),
                "Beta": by("", "beta_usd", BOOK),
                "By proxy": by("", "proxied_usd", PORTFOLIO),
            },
        ),
        graph(
            "Saved by diversification",
            "The positions' own CVaRs, less the book's.",
            USD,
            {"{{confidence}}": by("confidence", "diversification_usd", BOOK)},
            span=8,
        ),
        graph(
            "Margin",
            "Free now, and in each scenario's median case. Under zero is liquidation.",
            USD,
            {
                "Now": by("", "free_margin_usd", PORTFOLIO, "min"),
                "{{scenario}}": by(
                    "scenario", "stress_margin_left_usd", f"{PORTFOLIO},{MEDIAN}", "min"
                ),
                "Gap to Bybit's": by("", "margin_gap_usd", PORTFOLIO),
            },
            span=8,
        ),
        graph(
            "Margin rate and chance of liquidation",
            "A rate of 100% is liquidation. Each chance is of touching it within a horizon.",
            SHARE,
            {
                "Margin rate": by("", "margin_rate_ratio", PORTFOLIO),
                "Chance in {{horizon}}": by("horizon", "liquidation_chance_ratio", PORTFOLIO),
            },
            span=8,
        ).min(0),
        panel(
            statetimeline,
            "Active alarms",
            "When each kind of alarm was active, for any subject.",
            NUMBER,
            {"{{kind}}": by("kind", "alarm_active")},
            span=24,
            height=6,
        ).mappings(words(("quiet", "green"), ("ACTIVE", "red"))),
        graph(
            "Breach without a hedge",
            "How long a limit has been broken with no proposal at the receiver, and why.",
            SECONDS,
            {"{{reason}}": by("reason", "breach_unhedged_seconds", PORTFOLIO)},
            height=6,
        ).min(0),
        graph(
            "Our own hedge",
            "The part of each position that is Tailwatch's hedge, in Bybit's quantities.",
            NUMBER,
            {"{{symbol}} {{category}}": by("symbol, category", "hedge_quantity", PORTFOLIO)},
            height=6,
        ),
        graph(
            "What hedging has saved",
            "Of every hedge so far, after costs and funding. Under zero, it has cost that much.",
            USD,
            {"Result": by("", "hedge_result_usd", PORTFOLIO)},
            height=6,
        ),
        panel(
            statetimeline,
            "Obstacles to hedging",
            "When no hedge could be proposed, and when an account's positions were unsure.",
            NUMBER,
            {
                "Blocked": by("", "hedge_blocked", PORTFOLIO, "min"),
                "Positions unsure": by("", "positions_unsure", PORTFOLIO),
            },
            height=6,
        ).mappings(words(("No", "green"), ("Yes", "orange"))),
    ]


def heat_map():
    matrix = by("pair", "risk_copula_rho", HORIZON)
    for label, side in (("first", "$1"), ("second", "$2")):
        matrix = f'label_replace({matrix}, "{label}", "{side}", "pair", "(.*)/(.*)")'
    return (
        panel(
            table,
            "Correlation heat map",
            "The watched pairs' correlations now, in the t copula from which VaR is drawn.",
            NUMBER,
            {"ρ": matrix},
        )
        .with_transformation(
            transform(
                "groupingToMatrix", columnField="first", rowField="second", valueField="Value"
            )
        )
        .cell_options(options.TableColoredBackgroundCellOptions())
        .color_scheme(dashboard.FieldColor().mode(model.FieldColorModeId.CONTINUOUS_BL_YL_RD))
        .decimals(2)
        .min(-1)
        .max(1)
    )


def dependence():
    def pairs(title, description, metric):
        return graph(title, description, NUMBER, {"{{pair}}": by("pair", metric, HORIZON)}, span=8)

    return [
        graph(
            "Correlation in VaR",
            "In the t copula. It makes every figure under the default model.",
            NUMBER,
            {"{{pair}}": by("pair", "risk_copula_rho", HORIZON)},
        ),
        heat_map(),
        graph(
            "Degrees of freedom in VaR",
            "Of that t copula. The fewer, the more that extremes come together.",
            NUMBER,
            {"ν": by("", "risk_copula_nu", HORIZON)},
            span=8,
        ),
        panel(
            statetimeline,
            "Which copula made VaR",
            "A vine gives way to the t copula for a book with options or proxies.",
            NUMBER,
            {"{{copula}}": by("copula", "risk_copula_info", BOOK)},
            span=8,
        ).mappings(words(("No", "transparent"), ("In use", "blue"))),
        panel(
            statetimeline,
            "Do the pairs below drive VaR?",
            "Only under the classic model, and only those in its vine's first tree.",
            NUMBER,
            {"{{pair}}": by("pair", "copula_in_var", HORIZON)},
            span=8,
        ).mappings(words(("Indicator", "text"), ("In VaR", "blue"))),
        pairs("Pair indicator: correlation, ρ", "Of each pair's own t copula.", "copula_rho"),
        pairs("Pair indicator: degrees of freedom, ν", "Of each pair's own t copula.", "copula_nu"),
        pairs(
            "Pair indicator: crash dependence, δ",
            "Of the rotated Gumbel copula: 1 is independence.",
            "copula_delta",
        ),
        graph(
            "Pair indicator: tail dependence",
            "Under each pair's best family.",
            SHARE,
            {"{{pair}} {{tail}}": by("pair, tail", "copula_tail_dependence_ratio", HORIZON)},
            span=24,
        )
        .min(0)
        .max(1),
        graph(
            "Volatility",
            "The standard deviation of the log-return over the horizon.",
            SHARE,
            {"{{symbol}} {{category}}": by("symbol, category", "volatility_ratio", HORIZON)},
            span=8,
        ),
        graph(
            "Goodness of fit",
            "Rolling p-values of each margin and of the copula. They appear after 50 horizons.",
            NUMBER,
            {"{{subject}}": by("subject", "goodness_of_fit_p_value", HORIZON, "min")},
            span=8,
        )
        .min(0)
        .max(1),
        graph(
            "Nearness to an alarm",
            "Each kind's nearest detector: 100% fires.",
            SHARE,
            {"{{kind}}": by("kind", "alarm_level_ratio", HORIZON)},
            span=8,
        ).min(0),
    ]


def operations():
    def each(metric):
        return {"{{instance}}": by("instance", metric)}

    def process(expression):
        return {"{{instance}}": f"{expression} and on (job, instance) tailwatch_info"}

    return [
        figure(
            "Ready", "Whether each daemon's risk is published and fresh.", NUMBER, each("ready")
        ).mappings(words(("No", "red"), ("Yes", "green"))),
        figure(
            "Connected",
            "Whether each WebSocket is open.",
            NUMBER,
            {"{{category}}": by("category", "feed_connected", pick="min")},
        ).mappings(words(("No", "red"), ("Yes", "green"))),
        figure(
            "Age of risk",
            "Since the oldest price in the last figure.",
            SECONDS,
            {"Age": f"time() - {by('', 'risk_updated_timestamp_seconds', BOOK)}"},
        ),
        figure("History loaded", "Since each daemon started.", SHARE, each("history_loaded_ratio")),
        graph(
            "Feed age",
            "The age of each symbol's price.",
            SECONDS,
            {"{{symbol}} {{category}}": by("symbol, category", "feed_age_seconds")},
        ),
        graph(
            "Feed faults",
            "In the last five minutes.",
            NUMBER,
            {
                "Reconnects": increase("", "feed_reconnects_total"),
                "Gaps": increase("", "feed_gaps_total"),
                "Bad frames": increase("", "feed_bad_frames_total"),
                "Failed requests": increase("", "rest_requests_total", 'result="error"'),
            },
        ),
        graph(
            "Fit age",
            "Market time since the serving fit's cut-off.",
            SECONDS,
            {"{{horizon}}": by("horizon", "fit_age_seconds")},
            span=8,
        ),
        graph(
            "Fit duration",
            "How long the latest fit took.",
            SECONDS,
            {"{{horizon}}": by("horizon", "fit_duration_seconds")},
            span=8,
        ),
        graph(
            "Fits",
            "In the last five minutes.",
            NUMBER,
            {"{{horizon}} {{result}}": increase("horizon, result", "fits_total")},
            span=8,
        ),
        graph(
            "Latency",
            "One refresh of every figure, and the event loop's worst delay.",
            SECONDS,
            {"Refresh": by("", "compute_duration_seconds"), "Loop lag": by("", "loop_lag_seconds")},
            span=8,
        ),
        graph(
            "Memory",
            "Resident, without a worker that is fitting.",
            "bytes",
            process("process_resident_memory_bytes"),
            span=8,
        ),
        graph(
            "CPU",
            "As a share of one core, without workers.",
            SHARE,
            process("rate(process_cpu_seconds_total[5m])"),
            span=8,
        ),
        graph(
            "State file",
            "It levels off once retention has passed.",
            "bytes",
            each("storage_size_bytes"),
        ),
        graph(
            "Storage failing",
            "1 while the state cannot be written.",
            NUMBER,
            each("storage_failing"),
        ),
        graph(
            "Failed posts",
            "To the hedge receiver and to Alertmanager, in the last five minutes.",
            NUMBER,
            {
                "Hedges": increase("", "hedge_posts_total", 'result="error"'),
                "Alerts": increase("", "alert_posts_total", 'result="error"'),
            },
        ).min(0),
        bars(
            "API keys",
            "The time left until each expires. A key that never does is not shown.",
            SECONDS,
            {"{{account}}": by("account", "key_expiry_seconds", pick="min")},
        )
        .no_value("none is known to expire")
        .min(0)
        .thresholds(thresholds((None, "red"), (14 * 86400, "green"))),
    ]


def option_books():
    def greek(name, description):
        held = by("coin", "greek_usd", f'{PORTFOLIO},greek="{name}"')
        return graph(name.title(), description, USD, {"{{coin}}": held}, span=6)

    each = by("coin, move, volatility_points", "option_profit_usd", PORTFOLIO)
    profit = f"sum by (move, volatility_points) ({each})"
    return [
        greek("delta", "Dollars of each coin, with its spot and contracts."),
        greek("gamma", "The change in delta if the coin rises 1%."),
        greek("vega", "The gain if volatility rises one point."),
        greek("theta", "The gain in a day."),
        panel(
            table,
            "Profit by price and volatility",
            "At once, if every coin with options moves by a column's share, and every option's "
            "volatility by a row's points.",
            USD,
            {"Profit": profit},
            span=24,
        )
        .with_transformation(transform("convertFieldType", conversions=AS_NUMBERS))
        .with_transformation(transform("sortBy", sort=[{"field": "move"}]))
        .with_transformation(
            transform(
                "groupingToMatrix",
                columnField="move",
                rowField="volatility_points",
                valueField="Value",
            )
        )
        .override_by_regexp("volatility_points.*", [model.DynamicConfigValue("unit", NUMBER)]),
        graph(
            "Implied volatility and skew",
            "At 30 days. The skew is the extra volatility of a put one deviation out.",
            SHARE,
            {
                "{{coin}} level": by("coin", "implied_volatility_ratio"),
                "{{coin}} skew": by("coin", "implied_skew_ratio"),
            },
        ),
        graph(
            "History against priors",
            "The share of each implied level's forecast that rests on its own history.",
            SHARE,
            {"{{coin}}": by("coin", "implied_history_ratio", HORIZON)},
        )
        .min(0)
        .max(1),
    ]


def variable(name, metric="risk_unavailable"):
    query = f"label_values(tailwatch_{metric}, {name})"
    return (
        dashboard.QueryVariable(name)
        .label(name.title())
        .datasource(SOURCE)
        .query(query)
        .refresh(model.VariableRefresh.ON_TIME_RANGE_CHANGED)
    )


def board(name, title, panels):
    alarms = (
        dashboard.AnnotationQuery()
        .name("Alarms")
        .datasource(SOURCE)
        .icon_color("red")
        .expr(f"{by('kind, subject', 'alarm_active')} == 1")
        .title_format("{{kind}}")
        .text_format("{{subject}}")
    )
    others = (
        dashboard.DashboardLink("Tailwatch")
        .type(model.DashboardLinkType.DASHBOARDS)
        .tags(["tailwatch"])
    )
    built = (
        dashboard.Dashboard(f"Tailwatch: {title}")
        .uid(f"tailwatch-{name}")
        .tags(["tailwatch"])
        .time("now-1h", "now")
        .timezone("utc")
        .refresh("5s")
        .tooltip(model.DashboardCursorSync.CROSSHAIR)
        .link(others.include_vars(True).keep_time(True))
        .annotation(alarms)
        .with_variable(
            dashboard.DatasourceVariable("datasource").label("Data source").type("prometheus")
        )
        .with_variable(
            variable("portfolio", "greek_usd" if name == "options" else "risk_unavailable")
        )
        .with_variable(variable("horizon"))
    )
    for number, each in enumerate(panels, 1):
        built.with_panel(each.id(number))
    return (
        json.dumps(built.build(), cls=JSONEncoder, indent=2, sort_keys=True, ensure_ascii=False)
        + "\n"
    )


if __name__ == "__main__":
    folder = Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).parent / "dashboards"
    for name, title, panels in (
        ("overview", "Overview", overview),
        ("desk", "Desk", desk),
        ("options", "Options", option_books),
        ("dependence", "Dependence and model", dependence),
        ("operations", "Operations", operations),
    ):
        (folder / f"{name}.json").write_text(board(name, title, panels()), encoding="utf-8")
