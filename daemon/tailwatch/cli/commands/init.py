from pathlib import Path
from typing import Annotated

from typer import Option

from tailwatch.cli import options


def init(
    config: Annotated[Path, Option(metavar="FILE", help="The file to write.")] = Path(
        "tailwatch.toml"
    ),
    network: Annotated[options.Network | None, Option(help="By default mainnet.")] = None,
    account: Annotated[
        bool | None, Option(help="Follow a Bybit account, with a read-only key.")
    ] = None,
    positions: Annotated[
        str | None, Option(metavar="LIST", help="Or hold these, as in BTCUSDT=1,ETHUSDT=-10.")
    ] = None,
    equity: Annotated[
        str | None, Option(metavar="USD", help="Behind those positions, for margin figures.")
    ] = None,
    alertmanager: Annotated[str | None, Option(metavar="URL", help="Post alerts there.")] = None,
    defaults: Annotated[
        bool, Option("--defaults", help="Ask nothing, as when there is no terminal.")
    ] = False,
    force: Annotated[bool, Option("--force", help="Replace FILE if it exists.")] = False,
) -> None:
    """Write a first settings file. At a terminal it asks for what the flags leave out."""
    import os
    import sys
    import tomllib

    import typer

    from tailwatch.cli import output
    from tailwatch.cli.jobs import first_settings as first
    from tailwatch.cli.jobs.questions import Flags, answers_from
    from tailwatch.cli.views.next_steps import next_steps
    from tailwatch.files.settings import validate_settings
    from tailwatch_engine.core.errors import InputError

    ask = not defaults and bool(sys.stdin and sys.stdin.isatty())
    output.check_writable(config)
    is_taken = os.path.lexists(config) and not force
    if is_taken and not (ask and typer.confirm(f"{config} exists. Replace it?")):
        raise InputError(f"{config}: exists already; give --force, or another name with --config")
    answers = answers_from(Flags(network, account, positions, equity, alertmanager), ask=ask)
    secrets = config.with_name(f"{config.stem}.secrets.toml")
    text, keys = first.settings_text(answers, secrets.name), first.secrets_text(answers.network)
    validate_settings(tomllib.loads(f"{text}\n{keys}"), str(config), environment=False)
    follows = answers.positions is None
    keys_kept = follows and os.path.lexists(secrets)  # not even --force replaces a key
    if follows and not keys_kept:
        output.write_private(secrets, keys.encode())
    output.write_text(config, text)
    print(next_steps(config, answers.network, secrets if follows else None, keys_kept=keys_kept))
