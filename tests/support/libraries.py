"""The libraries' ways of doing two things that the product does by itself, for speed."""

from collections.abc import Mapping
from types import SimpleNamespace

import numpy as np
from prometheus_client import Metric as Family
from prometheus_client import generate_latest

from tailwatch.metrics.exposition import labels_of
from tailwatch.metrics.samples import ages, figures


def render_with_prometheus_client(report):
    families = {}
    for metric, shared, value in (*figures(report), *ages(report)):
        if metric not in families:
            name = metric.full_name.removesuffix("_total")
            families[metric] = Family(name, metric.meaning, metric.kind)
        if isinstance(value, Mapping):
            series = [(labels_of(metric, shared, key), each) for key, each in value.items()]
        else:
            series = [] if value is None else [(shared, value)]
        for labels, each in series:
            named = dict(zip(metric.labels, labels, strict=True))
            families[metric].add_sample(metric.full_name, named, float(each))
    return generate_latest(SimpleNamespace(collect=families.values))


def quantile_draws_with_numpy(values, weights, levels):
    found = np.quantile(values, levels, weights=weights, method="inverted_cdf")
    return [int(np.argmax(values == value)) for value in found]
