"""A report as samples. They are built afresh for each report, so none lingers."""

from collections import Counter
from collections.abc import Iterator, Mapping
from importlib.metadata import version
from itertools import chain
from typing import Any

from tailwatch.core.contracts import Contract
from tailwatch.core.profit import Profit
from tailwatch.metrics.definitions import Metric
from tailwatch.report.limits import LimitUse, limit_uses
from tailwatch.report.members import members_of, saved_together
from tailwatch.report.readiness import why_not_ready
from tailwatch.report.report import Report
from tailwatch_engine.core.missing import Cause, Missing
from tailwatch_engine.core.times import format_duration
from tailwatch_engine.risk.greeks import GRID_MOVES, GRID_POINTS
from tailwatch_engine.risk.orders import OrderLoss

VERSION = version("tailwatch")

Labels = tuple[str, ...]
# An instrument, which gives the labels `symbol` and `category`; or the values of the last labels.
Key = str | Labels
# A metric, its labels' values, and its value, which is left out if unknown. Values mapped by `Key`
# make a series each, far faster than a sample for each would.
Sample = tuple[Metric, Labels, float | Mapping[Any, float] | None]


def figures(report: Report) -> Iterator[Sample]:
    """Those that are the same whenever the report is read."""
    return chain(
        _risk(report),
        _calendar(report),
        _firms(report),
        _profits(report),
        _books(report),
        _margins(report),
        _options(report),
        _stress(report),
        _orders(report),
        _model(report),
        _signals(report),
        _alarms(report),
        _health(report),
    )


def ages(report: Report) -> Iterator[Sample]:
    feed, since = report.feed, report.age
    yield Metric.FEED_AGE_SECONDS, (), {key: age + since for key, age in feed.ages.items()}
    topics = {
        (*Contract.of(key).labels, topic.rpartition(".")[0]): age + since
        for key, ages in feed.topic_ages.items()
        for topic, age in ages.items()
    }
    yield Metric.FEED_TOPIC_AGE_SECONDS, (), topics


def limit_labels(use: LimitUse) -> tuple[str, ...]:
    limit = use.limit
    horizon = format_duration(use.horizon) if use.horizon else ""
    scenario = (limit.scenario, limit.statistic) if limit.scenario else ("", "")
    return (
        use.portfolio,
        limit.measure,
        horizon,
        str(limit.confidence or ""),
        *scenario,
        limit.coin or "",
    )


def _risk(report: Report) -> Iterator[Sample]:
    for h, risk in report.risks():
        where = (risk.portfolio, format_duration(h.horizon))
        for measure in risk.measures:
            yield Metric.VAR_USD, (*where, str(measure.confidence)), measure.var
            yield Metric.CVAR_USD, (*where, str(measure.confidence)), measure.cvar
        yield (
            Metric.RISK_UPDATED_TIMESTAMP_SECONDS,
            where,
            report.updated.get((risk.portfolio, h.horizon)),
        )
        yield Metric.RISK_IN_DOUBT, where, report.in_doubt(risk)
        for result in h.results:
            if result.portfolio == risk.portfolio and risk.measures:
                yield Metric.REALISED_LOSS_USD, where, result.loss
                for measure in result.measures:
                    yield Metric.REALISED_VAR_USD, (*where, str(measure.confidence)), measure.var
        why = risk.missing and risk.missing.cause
        yield Metric.RISK_UNAVAILABLE, where, {(cause,): cause == why for cause in Cause}
        for confidence, saved in risk.diversification.items():
            yield Metric.DIVERSIFICATION_USD, (*where, str(confidence)), saved
        for measure in risk.measures:
            level = (*where, str(measure.confidence))
            yield Metric.CVAR_CONTRIBUTION_USD, level, _by_coin(measure.contributions)
        yield (
            Metric.BETA_USD,
            (*where, report.snapshot.benchmark),
            risk.exposure.beta if risk.exposure else None,
        )
        yield (
            Metric.LIQUIDATION_CHANCE_RATIO,
            where,
            risk.liquidation.chance if risk.liquidation else None,
        )
    for use in limit_uses(report):
        yield Metric.LIMIT_USD, limit_labels(use), None if use.limit.max_ratio else use.bound
        yield Metric.LIMIT_RATIO, limit_labels(use), use.limit.max_ratio
        yield Metric.LIMIT_USE_RATIO, limit_labels(use), use.use
        yield Metric.LIMIT_FIGURE_USD, limit_labels(use), use.dollars
        yield Metric.LIMIT_WARN_RATIO, limit_labels(use), use.limit.warn_at
        if use.limit.note:
            yield Metric.LIMIT_NOTE_INFO, (*limit_labels(use), use.limit.note), 1
        yield Metric.EVENT_LIMIT_USE_RATIO, limit_labels(use), use.use_at_event
        yield Metric.LIMIT_UNKNOWN, limit_labels(use), use.use is None


def _calendar(report: Report) -> Iterator[Sample]:
    yield Metric.CALENDAR_LEFT_SECONDS, (), report.calendar_left
    if event := report.snapshot.next_event:
        yield Metric.NEXT_EVENT_SECONDS, (event.kind,), report.until_event()
    for horizon in report.config.horizons:
        yield Metric.EVENT_ENTERS_SECONDS, (format_duration(horizon),), report.until_event(horizon)
    for h, risk in report.risks():
        for measure in risk.at_event.measures if risk.at_event else ():
            level = (risk.portfolio, format_duration(h.horizon), str(measure.confidence))
            yield Metric.EVENT_VAR_USD, level, measure.var
            yield Metric.EVENT_CVAR_USD, level, measure.cvar


def _profits(report: Report) -> Iterator[Sample]:
    for name, profit in report.profits.items():
        if isinstance(profit, Profit):
            yield Metric.PROFIT_USD, (name, "day"), profit.day
            yield Metric.PROFIT_FEES_USD, (name, "day"), profit.fees
            yield Metric.PROFIT_FUNDING_USD, (name, "day"), profit.funding
            yield Metric.DRAWDOWN_USD, (name,), profit.drawdown


def _firms(report: Report) -> Iterator[Sample]:
    counted = report.settings.counted
    for name in report.books:
        is_counted = name in counted or name not in report.settings.portfolios
        yield Metric.PORTFOLIO_IN_TOTALS, (name,), is_counted
    for h, risk in report.risks():
        firm, horizon = risk.portfolio, format_duration(h.horizon)
        for each in (members := members_of(report, h.horizon, risk)):
            where = firm, each.name, horizon
            yield Metric.MEMBER_UNSURE, where, bool(each.missing) or each.in_doubt
            yield Metric.MEMBER_CVAR_USD, where, {(str(c),): usd for c, usd in each.part.items()}
        for confidence, usd in saved_together(members).items():
            yield Metric.MEMBERS_DIVERSIFICATION_USD, (firm, horizon, str(confidence)), usd


def _books(report: Report) -> Iterator[Sample]:
    hedging = report.hedging
    # These do not depend on the horizon, so any that has figures will do.
    for name, risk in {risk.portfolio: risk for _, risk in report.risks() if risk.exposure}.items():
        assert risk.exposure
        yield Metric.GROSS_EXPOSURE_USD, (name,), risk.exposure.gross
        yield Metric.NET_EXPOSURE_USD, (name,), risk.exposure.net
        yield Metric.EXPOSURE_USD, (name,), risk.held
        proxied = report.proxied[name]
        yield Metric.PROXIED_USD, (name,), sum(abs(each.dollars) for each in proxied.values())
        for cause in {each.why.cause for each in proxied.values()}:
            held = _by_coin(
                {k: each.dollars for k, each in proxied.items() if each.why.cause == cause}
            )
            by_name = {(*Contract.of(key).labels, cause): dollars for key, dollars in held.items()}
            yield Metric.POSITION_PROXIED_USD, (name,), by_name
    for name, book in report.books.items():
        yield Metric.EQUITY_USD, (name,), report.equity(name)
        yield Metric.POSITIONS_FAULT, (name, book.source), bool(book.fault)
        yield Metric.POSITIONS_UNSURE, (name,), bool(book.unsure)
        for key, kind in book.forced.items():
            yield Metric.POSITION_FORCED, (name, *Contract.of(key).labels, kind), 1
        unpriced = report.unpriced_in(name)
        yield (
            Metric.POSITION_UNPRICED,
            (name,),
            {key: key in unpriced for key in book.keys if not Contract.of(key).option},
        )
        ending = {key: left for key, left in report.delistings.items() if key in book.keys}
        yield Metric.DELISTING_SECONDS, (name,), ending
    for name, why in hedging.blocked.items():
        yield Metric.HEDGE_BLOCKED, (name,), bool(why)
    for name in hedging.standing:
        yield Metric.HEDGE_PROPOSAL_QUANTITY, (name,), hedging.latest[name].data.quantities
    for name, unhedged in hedging.unhedged.items():
        yield Metric.BREACH_UNHEDGED_SECONDS, (name, unhedged.reason), unhedged.seconds
    for name, own in hedging.own.items():
        yield Metric.HEDGE_QUANTITY, (name,), own.held
        yield Metric.HEDGE_IN_DOUBT, (name,), bool(own.doubt)
        yield Metric.HEDGE_RESULT_USD, (name,), own.result_usd
        if own.unneeded:
            yield Metric.HEDGE_UNNEEDED_USD, (name, own.unneeded.reason), own.unneeded.usd
    for account, left in report.key_expiries.items():
        yield Metric.KEY_EXPIRY_SECONDS, (account,), left
    for result, count in hedging.posts.items():
        yield Metric.HEDGE_POSTS_TOTAL, (result,), count


def _margins(report: Report) -> Iterator[Sample]:
    for name, found in report.margins.items():
        if margin := found.margin:
            yield Metric.MARGIN_BALANCE_USD, (name,), margin.balance
            yield Metric.MAINTENANCE_MARGIN_USD, (name,), margin.maintenance
            yield Metric.FREE_MARGIN_USD, (name,), margin.free
            yield Metric.MARGIN_RATE_RATIO, (name,), margin.rate
            yield Metric.MARGIN_APPROXIMATE, (name,), bool(found.caveats)
        yield Metric.MARGIN_GAP_USD, (name,), found.gap
        for direction, move in (found.liquidation_moves or {}).items():
            yield Metric.LIQUIDATION_MOVE_RATIO, (name, direction, report.snapshot.benchmark), move
        if cost := found.close_cost:
            yield Metric.CLOSE_COST_USD, (name,), cost.total
            yield Metric.CLOSE_BEYOND_BOOK_USD, (name,), sum(cost.beyond_book.values())
        yield Metric.FUNDING_USD, (name,), found.funding


def _options(report: Report) -> Iterator[Sample]:
    for name, by_coin in report.snapshot.greeks.items():
        for coin, each in by_coin.items():
            yield Metric.GREEK_USD, (name, coin), {(k,): usd for k, usd in vars(each.total).items()}
            grid = {
                (f"{move:g}", str(points)): usd
                for points, row in zip(GRID_POINTS, each.grid, strict=True)
                for move, usd in zip(GRID_MOVES, row, strict=True)
            }
            yield Metric.OPTION_PROFIT_USD, (name, coin), grid
    for coin, implied in {
        c: i for h in report.snapshot.horizons for c, i in h.implied.items()
    }.items():
        yield Metric.IMPLIED_VOLATILITY_RATIO, (coin,), implied.level
        yield Metric.IMPLIED_SKEW_RATIO, (coin,), implied.skew
    for h in report.snapshot.horizons:
        shares = {
            (coin, format_duration(h.horizon)): i.history_share for coin, i in h.implied.items()
        }
        yield Metric.IMPLIED_HISTORY_RATIO, (), shares


def _by_coin(dollars: Mapping[str, float]) -> dict[str, float]:
    """With each coin's options added up as "option:BTC", or every expiry would bring new series."""
    found: dict[str, float] = {}
    for key, amount in dollars.items():
        name = Contract(option.coin, "option").key if (option := Contract.of(key).option) else key
        found[name] = found.get(name, 0.0) + amount
    return found


def _stress(report: Report) -> Iterator[Sample]:
    yield Metric.STRESS_UPDATED_TIMESTAMP_SECONDS, (), report.stress_updated
    yield Metric.LADDER_UPDATED_TIMESTAMP_SECONDS, (), report.ladder_updated
    yield Metric.CRASH_UPDATED_TIMESTAMP_SECONDS, (), report.crashes_updated
    for name, crashes in report.snapshot.crashes.items():
        for crash in crashes:
            yield Metric.CRASH_LOSS_USD, (name, crash.name), crash.worst_loss
            yield Metric.CRASH_MARGIN_LEFT_USD, (name, crash.name), crash.margin_left
            yield Metric.CRASH_STOOD_IN_USD, (name, crash.name), crash.stood_in_dollars
    for h, result in report.scenarios():
        name = result.scenario
        if not result.missing:
            yield Metric.STRESS_INFO, (name, format_duration(h.horizon), result.copula), 1
        yield Metric.STRESS_LIKELIHOOD_RATIO, (name,), result.likelihood
        for portfolio, loss in result.losses.items():
            yield Metric.STRESS_LOSS_USD, (portfolio, name, "median"), loss.median
            yield Metric.STRESS_LOSS_USD, (portfolio, name, "p95"), loss.p95
            yield Metric.STRESS_NAIVE_LOSS_USD, (portfolio, name), loss.naive
        for portfolio, left in result.margin_left.items():
            yield Metric.STRESS_MARGIN_LEFT_USD, (portfolio, name, "median"), left.median
            yield Metric.STRESS_MARGIN_LEFT_USD, (portfolio, name, "p95"), left.p95
        for statistic in ("p05", "median", "p95"):
            moves = {key: getattr(each, statistic) for key, each in result.moves.items()}
            yield Metric.STRESS_MOVE_RATIO, (name, statistic), moves
    for h, risk in report.risks():
        where = (risk.portfolio, format_duration(h.horizon))
        rungs = [(f"{move:g}", loss) for move, loss in risk.ladder.items()]
        yield Metric.LADDER_LOSS_USD, where, {(at, "median"): loss.median for at, loss in rungs}
        yield Metric.LADDER_LOSS_USD, where, {(at, "p95"): loss.p95 for at, loss in rungs}
        if risk.reverse:
            yield Metric.REVERSE_STRESS_LOSS_USD, where, risk.reverse.loss
            moves = {key: move for key, move in risk.reverse.moves.items() if key in risk.exposures}
            yield Metric.REVERSE_STRESS_MOVE_RATIO, where, moves


def _orders(report: Report) -> Iterator[Sample]:
    for name, orders in report.orders.items():
        yield Metric.ORDERS_UNKNOWN, (name,), isinstance(orders, Missing)
    for name in report.config.orders:
        for _, result in report.scenarios():
            if isinstance(found := result.orders.get(name), OrderLoss):
                yield Metric.STRESS_ORDERS_LOSS_USD, (name, result.scenario), found.loss
                yield Metric.STRESS_ORDERS_MARGIN_USD, (name, result.scenario), found.margin_taken
        for crash in report.crashes_of(name):
            if isinstance(found := crash.orders, OrderLoss):
                yield Metric.CRASH_ORDERS_LOSS_USD, (name, crash.name), found.loss
                yield Metric.CRASH_ORDERS_MARGIN_USD, (name, crash.name), found.margin_taken


def _model(report: Report) -> Iterator[Sample]:
    for h in report.snapshot.horizons:
        horizon = format_duration(h.horizon)
        yield Metric.VOLATILITY_RATIO, (horizon,), h.volatility
        pairs = [(("/".join(pair), horizon), each) for pair, each in h.pairs.items()]
        yield Metric.RISK_COPULA_INFO, (), {(n, horizon, name): 1 for n, name in h.copulas.items()}
        if copula := h.copula:
            yield Metric.RISK_COPULA_NU, (horizon,), copula.nu
            rhos = {("/".join(pair), horizon): rho for pair, rho in copula.correlation.items()}
            yield Metric.RISK_COPULA_RHO, (), rhos
        yield Metric.COPULA_IN_VAR, (), {at: each.in_var for at, each in pairs}
        yield Metric.COPULA_RHO, (), {at: each.rho for at, each in pairs}
        yield Metric.COPULA_NU, (), {at: each.nu for at, each in pairs}
        yield Metric.COPULA_DELTA, (), {at: each.delta for at, each in pairs}
        yield Metric.COPULA_TAU, (), {at: each.tau for at, each in pairs}
        tails = Metric.COPULA_TAIL_DEPENDENCE_RATIO
        yield tails, (), {(*at, "lower"): each.lower_tail for at, each in pairs}
        yield tails, (), {(*at, "upper"): each.upper_tail for at, each in pairs}
        yield Metric.COPULA_FAMILY_INFO, (), {(*at, each.family): 1 for at, each in pairs}
        yield (
            Metric.FIT_AGE_SECONDS,
            (horizon,),
            h.fit.cutoff and report.snapshot.time - h.fit.cutoff,
        )
        yield Metric.FIT_DURATION_SECONDS, (horizon,), report.timings.fits.get(h.horizon)
        yield Metric.FIT_FAILING, (horizon,), bool(h.fit.last_failure)
        yield Metric.FITS_TOTAL, (horizon, "ok"), h.fit.successes
        yield Metric.FITS_TOTAL, (horizon, "failed"), h.fit.failures
    yield Metric.PRICE_USD, (), report.prices
    breaks = Counter(
        (*Contract.of(each.symbol).labels, each.kind) for each in report.snapshot.breaks
    )
    yield Metric.SERIES_BREAKS, (), dict(breaks)


def _signals(report: Report) -> Iterator[Sample]:
    for h in report.snapshot.horizons:
        horizon = format_duration(h.horizon)
        pairs = [(("/".join(pair), horizon), each) for pair, each in h.divergence.items()]
        chances = {at: each.probability for at, each in pairs}
        yield Metric.PAIR_DIVERGENCE_PROBABILITY_RATIO, (), chances
        yield Metric.PAIR_DIVERGENCE_CUMULATIVE, (), {at: each.total for at, each in pairs}
        yield Metric.PAIR_DIVERGENCE_Z, (), {at: each.z for at, each in pairs}
    fresh = report.prices
    for key, pace in report.feed.paces.items():
        if key in fresh:
            yield Metric.TRADES_PER_SECOND, Contract.of(key).labels, pace.rate
            yield Metric.DURATION_CONCORDANCE, Contract.of(key).labels, pace.concordance
    for score in report.challengers:
        challenger, prediction = score.challenger, score.prediction
        who = (challenger.model, "/".join(challenger.pair), format_duration(challenger.horizon))
        yield Metric.CHALLENGER_GAIN, who, score.gain
        yield Metric.CHALLENGER_OBSERVATIONS, who, score.rows
        yield Metric.CHALLENGER_FAILING, who, bool(score.failure)
        if prediction and fresh.keys() >= set(challenger.pair):
            yield Metric.CHALLENGER_HIGH_REGIME_RATIO, who, prediction.high_regime
            yield Metric.CHALLENGER_RHO, (*who, "estimate"), prediction.rho
            for statistic, rho in zip(("p10", "p90"), prediction.rho_band or (), strict=False):
                yield Metric.CHALLENGER_RHO, (*who, statistic), rho


def _alarms(report: Report) -> Iterator[Sample]:
    state = report.snapshot.alarms
    active = state.latest_by_subject
    watched = [*((r.kind, r.subject) for r in state.readings), *active]
    yield Metric.ALARM_ACTIVE, (), {key: key in active for key in watched}
    yield Metric.ALARMS_TOTAL, (), {key: state.totals.get(key, 0) for key in watched}
    for key, alarm in active.items():
        for name, value in alarm.evidence.items():
            yield Metric.ALARM_EVIDENCE, (*key, name), None if isinstance(value, str) else value
    levels = {(r.kind, r.subject, format_duration(r.horizon)): r.level for r in state.readings}
    yield Metric.ALARM_LEVEL_RATIO, (), levels
    for h in report.snapshot.horizons:
        horizon = format_duration(h.horizon)
        p_values = {(subject, horizon): p for subject, p in h.fit_p_values.items()}
        yield Metric.GOODNESS_OF_FIT_P_VALUE, (), p_values


def _health(report: Report) -> Iterator[Sample]:
    feed = report.feed
    yield Metric.INFO, (VERSION, report.settings.risk.model, report.source), 1
    yield Metric.READY, (), not why_not_ready(report)
    yield Metric.SETTINGS_FAULT, (), bool(report.settings_fault)
    yield Metric.CLOCK_OFFSET_SECONDS, (), feed.clock_offset
    yield Metric.MARKET_TIME_SECONDS, (), report.snapshot.time or None
    yield Metric.HISTORY_LOADED_RATIO, (), feed.history_loaded
    yield Metric.COMPUTE_DURATION_SECONDS, (), report.timings.compute
    yield Metric.LOOP_LAG_SECONDS, (), report.timings.loop_lag
    yield Metric.STORAGE_FAILING, (), bool(report.storage.fault)
    yield Metric.STORAGE_SIZE_BYTES, (), report.storage.size
    yield Metric.STORAGE_SET_ASIDE_TOTAL, (), report.storage.set_aside
    yield Metric.STORAGE_DROPPED_TOTAL, (), report.storage.dropped
    for category, stream in feed.streams.items():
        yield Metric.FEED_CONNECTED, (category,), stream.connected
        yield Metric.FEED_RECONNECTS_TOTAL, (category,), stream.reconnects
        yield Metric.FEED_BAD_FRAMES_TOTAL, (category,), stream.bad_frames
        yield Metric.FEED_REFUSED_TOPICS, (category,), stream.refused_topics
        yield Metric.FEED_COALESCING, (category,), stream.coalescing
        yield Metric.FEED_COALESCED_FRAMES_TOTAL, (category,), stream.coalesced_frames
    series = [
        ((*Contract.of(k).labels, format_duration(bar)), s) for (k, bar), s in feed.series.items()
    ]
    yield Metric.FEED_BARS_TOTAL, (), {at: each.bars for at, each in series}
    yield Metric.FEED_GAPS_TOTAL, (), {at: each.gaps for at, each in series}
    yield Metric.FEED_REPEATS_TOTAL, (), {at: each.repeats for at, each in series}
    yield Metric.FEED_CONFLICTS_TOTAL, (), {at: each.conflicts for at, each in series}
    for result, count in feed.requests.items():
        yield Metric.REST_REQUESTS_TOTAL, (result,), count
    for result, count in report.alert_posts.items():
        yield Metric.ALERT_POSTS_TOTAL, (result,), count
