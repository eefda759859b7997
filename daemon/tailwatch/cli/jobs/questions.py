"""What `init` needs to know: from its flags, then from a terminal, and otherwise by default."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import typer

from tailwatch.cli.jobs.first_settings import (
    EXAMPLE_EQUITY,
    EXAMPLE_POSITIONS,
    Answers,
    parse_positions,
)
from tailwatch.cli.options import Network
from tailwatch.settings.sections import AlertmanagerSettings
from tailwatch_engine.core.errors import InputError, error_context

_Value = TypeVar("_Value")


@dataclass(frozen=True)
class Flags:
    """None for each that was not given."""

    network: Network | None
    account: bool | None
    positions: str | None
    equity: str | None
    alertmanager: str | None


def answers_from(flags: Flags, *, ask: bool) -> Answers:
    def answer(
        flag: str, given: str | None, question: str, usual: str, read: Callable[[str], _Value]
    ) -> _Value:
        while given is None and ask:
            try:
                return read(typer.prompt(question, usual, show_default=bool(usual)))
            except InputError as error:
                typer.echo(f"  {error}")
        with error_context(flag):
            return read(usual if given is None else given)

    states_a_book = flags.positions is not None or flags.equity is not None
    if flags.account and states_a_book:
        raise InputError("--account: an account gives its own positions and equity")
    choices = f"Which network: {', '.join(Network)}?"
    network = answer("--network", flags.network, choices, Network.mainnet.value, _network)
    follows = flags.account
    if follows is None and ask and not states_a_book:
        follows = typer.confirm("Follow an account there, with a read-only key?", default=True)
    positions = equity = None
    if not follows:
        question = "Positions, in coins and negative when short"
        positions = answer(
            "--positions", flags.positions, question, EXAMPLE_POSITIONS, parse_positions
        )
        # An invented equity beside real positions would give wrong margin figures.
        usual = f"{EXAMPLE_EQUITY:.0f}" * (positions == parse_positions(EXAMPLE_POSITIONS))
        question = "Equity in dollars, if you want margin figures"
        equity = answer("--equity", flags.equity, question, usual, _equity)
    question = "Alertmanager's URL, if you have one"
    return Answers(
        network,
        positions,
        equity,
        answer("--alertmanager", flags.alertmanager, question, "", _peer),
    )


def _network(text: str) -> Network:
    try:
        return Network(text.strip().lower())
    except ValueError:
        raise InputError(f"{text!r} is not a network: use {', '.join(Network)}") from None


def _equity(text: str) -> float | None:
    if not (text := text.strip()):
        return None
    if not re.fullmatch(r"\d[\d_]{0,18}(?<!_)(\.\d+)?", text) or not float(text.replace("_", "")):
        raise InputError(f"{text!r} is not an equity: write dollars as in 250000")
    return float(text.replace("_", ""))


def _peer(text: str) -> str:
    if not (text := text.strip()):
        return ""
    if "@" in text:
        raise InputError(
            "a password must stay out of the settings: leave this out, and put the URL in "
            "TAILWATCH_ALERTMANAGER__URLS, as a JSON list"
        )
    try:
        return AlertmanagerSettings(urls=[text]).urls[0]
    except ValueError:
        raise InputError(f"{text!r} is not a URL such as http://127.0.0.1:9093") from None
