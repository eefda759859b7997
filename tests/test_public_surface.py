"""What other programs may rely on. A line may be added to public_surface.txt, but never changed."""

import inspect
import json
from pathlib import Path

import typer

import tailwatch_engine
from docs.generate import settings
from tailwatch.api.openapi import describe
from tailwatch.cli.app import app
from tailwatch.metrics.definitions import Metric


def commands(command, path):
    yield f"command {path}"
    for parameter in command.params:
        yield from (f"flag {path} {flag}" for flag in parameter.opts if flag.startswith("--"))
    for name, inner in getattr(command, "commands", {}).items():
        yield from commands(inner, f"{path} {name}")


def arguments(name, function):
    """A positional argument's place is part of the promise."""
    for place, (argument, parameter) in enumerate(inspect.signature(function).parameters.items()):
        if argument != "self":
            where = "keyword" if parameter.kind == parameter.KEYWORD_ONLY else place
            yield f"argument {name} {argument} {where}"


def python_names():
    for name in tailwatch_engine.__all__:
        value = getattr(tailwatch_engine, name)
        yield f"python {name}"
        if inspect.isclass(value) and issubclass(value, Exception):
            continue
        yield from arguments(name, value)
        for member in vars(value).keys() & set(PUBLIC_MEMBERS.get(name, "").split()):
            yield f"python {name}.{member}"
            if callable(method := getattr(value, member)):
                yield from arguments(f"{name}.{member}", method)


PUBLIC_MEMBERS = {
    "Bars": "of between coarsen close end",
    "Instrument": "factors value",
    "Monitor": "reconfigure add_bars advance fit_requests accept_fit watch snapshot alarms "
    "quote_options",
    "MonitorConfig": "history_needed",
    "PairCopula": "from_tau density log_density cdf h_first h_second "
    "h_first_inverse h_second_inverse sample tau tail_dependence",
    "Portfolio": "of_weights",
    "Position": "inverse",
    "Replay": "advance_to walk incidents",
    "Shock": "parse",
    "Tape": "trade mark quote",
}


def surface():
    api = json.loads(json.dumps(describe()))
    yield from commands(typer.main.get_command(app), "tailwatch")
    yield from (f"setting {name}" for name, _ in settings())
    for metric in Metric:
        yield f"metric {metric.full_name}"
        yield from (f"label {metric.full_name} {label}" for label in metric.labels)
    yield from (
        f"route {method} {path}" for path, methods in api["paths"].items() for method in methods
    )
    for name, schema in api["components"]["schemas"].items():
        yield from (f"field {name} {field}" for field in schema.get("properties", {}))
    yield from python_names()


def test_the_surface_is_the_listed_one():
    listed = set(Path(__file__).with_name("public_surface.txt").read_text().splitlines())
    actual = set(surface())
    assert sorted(listed - actual) == [], "these were promised"
    assert sorted(actual - listed) == [], "list these, if they are meant to be promised"
