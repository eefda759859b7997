from pathlib import Path
from typing import Annotated

from typer import Argument

from tailwatch.cli import options


def export(
    out: Annotated[Path, Argument(metavar="OUT", help="The folder to write.")] = Path("export"),
    config: options.Config = None,
    state_dir: options.StateDir = None,
) -> None:
    """Write the stored history as CSV. The daemon may be running."""
    from tailwatch.cli.jobs.export_files import write_history
    from tailwatch.cli.output import Table, show
    from tailwatch.files.settings import load_settings

    state = state_dir or load_settings(config).state_dir
    skipped: list[str] = []
    rows = [(name, f"{count:,}") for name, count in write_history(state, out, skipped).items()]
    less = f" (unreadable records skipped: {len(skipped):,})" if skipped else ""
    show(f"Exported {state} to {out}{less}", [Table("", ["File", "Rows"], rows)])
