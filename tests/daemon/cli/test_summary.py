from tailwatch.cli.views.summary import one_line
from tests.support.live import POSITIONS
from tests.support.markets import minutes
from tests.support.reports import report_of


def test_a_confidence_is_shown_with_all_of_its_digits():
    risk = {"horizons": ["5m"], "confidences": [0.999, 0.975]}
    report = report_of(minutes(), risk=risk, portfolios={"main": {"positions": POSITIONS}})
    var = max(measure.var for measure in report.snapshot.horizons[0].portfolios[0].measures)
    assert one_line(report).endswith(f"99.9% VaR: main 5m ${var:,.0f}")
