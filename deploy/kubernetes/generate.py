"""Writes the Prometheus Operator's PrometheusRule from the rule files. Run `make generate`."""

from pathlib import Path
from textwrap import indent

HERE = Path(__file__).parent
HEADER = """\
# Written by generate.py from the files in ../prometheus. Edit those.
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: tailwatch
  labels:
    app.kubernetes.io/name: tailwatch
spec:
  groups:
"""

if __name__ == "__main__":
    files = (HERE.parent / "prometheus" / f"{kind}.rules.yml" for kind in ("recording", "alerts"))
    groups = (path.read_text().partition("\ngroups:\n")[2] for path in files)
    (HERE / "prometheusrule.yaml").write_text(HEADER + indent("\n".join(groups), "  "))
