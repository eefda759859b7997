"""The flags that say where a study's work is done."""

from typing import Annotated

from typer import Option

Workers = Annotated[
    int | None, Option(metavar="N", help="Worker processes; by default one for each core.")
]
Scheduler = Annotated[
    str | None, Option(metavar="ADDRESS", help="Use the Dask cluster with this scheduler instead.")
]
