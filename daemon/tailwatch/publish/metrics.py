"""A report as samples. They are built afresh for each scrape, so none lingers."""

from collections.abc import Iterator
from importlib.metadata import version
from itertools import chain

from tailwatch.publish.catalogue import Metric
from tailwatch.publish.report import LimitUse, Report
from tailwatch.symbols import split_key
from tailwatch_engine.snapshot import Cause
from tailwatch_engine.times import format_duration

VERSION = version("tailwatch")

# A metric, its labels' values, and its value, which is left out if unknown.
Sample = tuple[Metric, tuple[str, ...], float | None]


def samples(report: Report) -> Iterator[Sample]:
    return chain(
        _risk(report),
        _books(report),
        _stress(report),
        _model(report),
        _signals(report),
        _alarms(report),
        _health(report),
    )


def limit_labels(use: LimitUse) -> tuple[str, ...]:
    limit = use.limit
    figure = (
        ("", limit.scenario, limit.statistic) if limit.scenario else (str(limit.confidence), "", "")
    )
    return (use.portfolio, limit.measure, format_duration(use.horizon), *figure)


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
        yield Metric.RISK_IN_DOUBT, where, risk.in_doubt
        for result in h.results:
            if result.portfolio == risk.portfolio and risk.measures:
                yield Metric.REALISED_LOSS_USD, where, result.loss
                for measure in result.measures:
                    yield Metric.REALISED_VAR_USD, (*where, str(measure.confidence)), measure.var
        for cause in Cause:
            yield (
                Metric.RISK_UNAVAILABLE,
                (*where, cause),
                bool(risk.missing and risk.missing.cause == cause),
            )
        for confidence, saved in risk.diversification.items():
            yield Metric.DIVERSIFICATION_USD, (*where, str(confidence)), saved
        for measure in risk.measures:
            for key, part in measure.contributions.items():
                yield (
                    Metric.CVAR_CONTRIBUTION_USD,
                    (*where, str(measure.confidence), *split_key(key)),
                    part,
                )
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
    for use in report.limits():
        yield Metric.LIMIT_USD, limit_labels(use), use.max_usd
        yield Metric.LIMIT_USE_RATIO, limit_labels(use), use.use


def _books(report: Report) -> Iterator[Sample]:
    hedging, unpriced = report.hedging, report.unpriced
    # These do not depend on the horizon, so any that has figures will do.
    for name, risk in {risk.portfolio: risk for _, risk in report.risks() if risk.exposure}.items():
        assert risk.exposure
        yield Metric.GROSS_EXPOSURE_USD, (name,), risk.exposure.gross
        yield Metric.NET_EXPOSURE_USD, (name,), risk.exposure.net
        yield (
            Metric.FREE_MARGIN_USD,
            (name,),
            risk.liquidation.free_margin if risk.liquidation else None,
        )
        for key, usd in risk.exposures.items():
            yield Metric.EXPOSURE_USD, (name, *split_key(key)), usd
    for name, book in report.books.items():
        yield Metric.EQUITY_USD, (name,), None if book.missing else book.equity
        yield Metric.POSITIONS_FAULT, (name, book.source), bool(book.fault)
        for key in book.keys:
            yield Metric.POSITION_UNPRICED, (name, *split_key(key)), key in unpriced
            yield Metric.DELISTING_SECONDS, (name, *split_key(key)), report.delistings.get(key)
    for name, why in hedging.blocked.items():
        yield Metric.HEDGE_BLOCKED, (name,), bool(why)
    for name in hedging.standing:
        for order in hedging.latest[name].data.orders:
            quantity = float(order.qty) * (1 if order.side == "Buy" else -1)
            yield Metric.HEDGE_PROPOSAL_QUANTITY, (name, order.symbol, order.category), quantity
    for result, count in hedging.posts.items():
        yield Metric.HEDGE_POSTS_TOTAL, (result,), count


def _stress(report: Report) -> Iterator[Sample]:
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
        for key, moves in result.moves.items():
            for statistic, move in vars(moves).items():
                yield Metric.STRESS_MOVE_RATIO, (name, *split_key(key), statistic), move
    for h, risk in report.risks():
        where = (risk.portfolio, format_duration(h.horizon))
        for move, loss in risk.ladder.items():
            yield Metric.LADDER_LOSS_USD, (*where, f"{move:g}", "median"), loss.median
            yield Metric.LADDER_LOSS_USD, (*where, f"{move:g}", "p95"), loss.p95
        if risk.reverse:
            yield Metric.REVERSE_STRESS_LOSS_USD, where, risk.reverse.loss
            for key in risk.exposures:
                yield (
                    Metric.REVERSE_STRESS_MOVE_RATIO,
                    (*where, *split_key(key)),
                    risk.reverse.moves[key],
                )


def _model(report: Report) -> Iterator[Sample]:
    for h in report.snapshot.horizons:
        horizon = format_duration(h.horizon)
        for key, volatility in h.volatility.items():
            yield Metric.VOLATILITY_RATIO, (*split_key(key), horizon), volatility
        for pair, dependence in h.pairs.items():
            where = ("/".join(pair), horizon)
            yield Metric.COPULA_RHO, where, dependence.rho
            yield Metric.COPULA_NU, where, dependence.nu
            yield Metric.COPULA_DELTA, where, dependence.delta
            yield Metric.COPULA_TAU, where, dependence.tau
            yield Metric.COPULA_TAIL_DEPENDENCE_RATIO, (*where, "lower"), dependence.lower_tail
            yield Metric.COPULA_TAIL_DEPENDENCE_RATIO, (*where, "upper"), dependence.upper_tail
            yield Metric.COPULA_FAMILY_INFO, (*where, dependence.family), 1
        yield (
            Metric.FIT_AGE_SECONDS,
            (horizon,),
            h.fit.cutoff and report.snapshot.time - h.fit.cutoff,
        )
        yield Metric.FIT_DURATION_SECONDS, (horizon,), report.timings.fits.get(h.horizon)
        yield Metric.FIT_FAILING, (horizon,), bool(h.fit.last_failure)
        yield Metric.FITS_TOTAL, (horizon, "ok"), h.fit.successes
        yield Metric.FITS_TOTAL, (horizon, "failed"), h.fit.failures
    for key, price in report.prices.items():
        yield Metric.PRICE_USD, split_key(key), price


def _signals(report: Report) -> Iterator[Sample]:
    for h in report.snapshot.horizons:
        for pair, divergence in h.divergence.items():
            where = ("/".join(pair), format_duration(h.horizon))
            yield Metric.PAIR_DIVERGENCE_PROBABILITY_RATIO, where, divergence.probability
            yield Metric.PAIR_DIVERGENCE_CUMULATIVE, where, divergence.total
            yield Metric.PAIR_DIVERGENCE_Z, where, divergence.z
    fresh = report.prices
    for key, pace in report.feed.paces.items():
        if key in fresh:
            yield Metric.TRADES_PER_SECOND, split_key(key), pace.rate
            yield Metric.DURATION_CONCORDANCE, split_key(key), pace.concordance
    for score in report.challengers:
        entrant, belief = score.entrant, score.belief
        who = (entrant.model, "/".join(entrant.pair), format_duration(entrant.horizon))
        yield Metric.CHALLENGER_GAIN, who, score.gain
        yield Metric.CHALLENGER_OBSERVATIONS, who, score.rows
        yield Metric.CHALLENGER_FAILING, who, bool(score.failure)
        if belief and fresh.keys() >= set(entrant.pair):
            yield Metric.CHALLENGER_HIGH_REGIME_RATIO, who, belief.high_regime
            yield Metric.CHALLENGER_RHO, (*who, "estimate"), belief.rho
            for statistic, rho in zip(("p10", "p90"), belief.rho_band or (), strict=False):
                yield Metric.CHALLENGER_RHO, (*who, statistic), rho


def _alarms(report: Report) -> Iterator[Sample]:
    state = report.snapshot.alarms
    active = state.latest_by_subject
    for key in dict.fromkeys([*((r.kind, r.subject) for r in state.readings), *active]):
        yield Metric.ALARM_ACTIVE, key, key in active
        yield Metric.ALARMS_TOTAL, key, state.totals.get(key, 0)
    for key, alarm in active.items():
        for name, value in alarm.evidence.items():
            yield Metric.ALARM_EVIDENCE, (*key, name), None if isinstance(value, str) else value
    for r in state.readings:
        yield Metric.ALARM_LEVEL_RATIO, (r.kind, r.subject, format_duration(r.horizon)), r.level
    for h in report.snapshot.horizons:
        for subject, p_value in h.fit_p_values.items():
            yield Metric.GOODNESS_OF_FIT_P_VALUE, (subject, format_duration(h.horizon)), p_value


def _health(report: Report) -> Iterator[Sample]:
    feed = report.feed
    yield Metric.INFO, (VERSION, report.settings.risk.model, report.source), 1
    yield Metric.READY, (), not report.why_not_ready()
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
    for key, age in feed.ages.items():
        yield Metric.FEED_AGE_SECONDS, split_key(key), age + report.age
    for key, ages in feed.topic_ages.items():
        for topic, age in ages.items():
            kind = topic.rpartition(".")[0]
            yield Metric.FEED_TOPIC_AGE_SECONDS, (*split_key(key), kind), age + report.age
    for category, stream in feed.streams.items():
        yield Metric.FEED_CONNECTED, (category,), stream.connected
        yield Metric.FEED_RECONNECTS_TOTAL, (category,), stream.reconnects
        yield Metric.FEED_BAD_FRAMES_TOTAL, (category,), stream.bad_frames
        yield Metric.FEED_REFUSED_TOPICS, (category,), stream.refused_topics
        yield Metric.FEED_COALESCING, (category,), stream.coalescing
        yield Metric.FEED_COALESCED_FRAMES_TOTAL, (category,), stream.coalesced_frames
    for (key, bar), series in feed.series.items():
        where = (*split_key(key), format_duration(bar))
        yield Metric.FEED_BARS_TOTAL, where, series.bars
        yield Metric.FEED_GAPS_TOTAL, where, series.gaps
        yield Metric.FEED_REPEATS_TOTAL, where, series.repeats
        yield Metric.FEED_CONFLICTS_TOTAL, where, series.conflicts
    for result, count in feed.requests.items():
        yield Metric.REST_REQUESTS_TOTAL, (result,), count
    for result, count in report.alert_posts.items():
        yield Metric.ALERT_POSTS_TOTAL, (result,), count
