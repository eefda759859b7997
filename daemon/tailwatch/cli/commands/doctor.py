from pathlib import Path
from typing import Annotated

from typer import Option

from tailwatch.cli import options


def doctor(
    config: options.Config,
    as_json: options.Json = False,
    record: Annotated[
        Path | None,
        Option(metavar="OUT", help="Save what was exchanged, for a bug report. It has positions."),
    ] = None,
    shard: options.Shard = None,
) -> None:
    """Try everything that the settings point at, in under a minute, and say what to mend."""
    import asyncio
    import gzip
    import os
    import sys

    from yarl import URL

    from tailwatch.cli import output
    from tailwatch.cli.views.checklist import checklist_document, show_checklist
    from tailwatch.core import logs
    from tailwatch.core.encoding import encode
    from tailwatch.doctor.examination import examine
    from tailwatch.doctor.probe import Patience
    from tailwatch.files.recording import NOTICE, is_replaceable
    from tailwatch.files.settings import load_settings
    from tailwatch_engine.core.errors import InputError

    settings = load_settings(config, shard)
    output.check_writable(record)
    if record and record.exists() and not is_replaceable(record):
        raise InputError(f"--record: {record} exists and is not a recording; choose another name")
    logs.configure("text", "error")  # the clients' warnings would repeat the findings
    with output.progress("Checking"):
        # Not `asyncio.run`, which would wait for a thread that hangs on a name or a disk.
        diagnosis = asyncio.new_event_loop().run_until_complete(examine(settings, Patience()))
    hosts = (str(URL(url).origin()) for url in (settings.bybit.rest_url, settings.bybit.ws_url))
    try:
        if as_json:
            output.print_json(checklist_document(diagnosis))
        else:
            show_checklist(diagnosis, f"{config}, against {' and '.join(hosts)}")
        sys.stdout.flush()
    finally:  # a pipe that is closed early must not cost the recording
        if record:
            data = encode(diagnosis.recording)
            output.write_private(record, gzip.compress(data) if record.suffix == ".gz" else data)
            print(f"Recorded in {record}. {NOTICE}", file=sys.stderr, flush=True)
    os._exit(0 if diagnosis.is_well else 1)
