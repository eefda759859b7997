"""The command line in a process that is forked warm, since a cold start takes seconds."""

import os
import subprocess
import sys
import tempfile
from multiprocessing import forkserver
from pathlib import Path

from tailwatch.cli import main
from tailwatch.workers import process
from tests.support.workers import WARM


def _run(arguments, environment, folder):
    os.environ.clear()
    os.environ.update(environment)
    for number in (1, 2):
        os.dup2(os.open(folder / str(number), os.O_WRONLY | os.O_CREAT), number)
    process.CONTEXT, forkserver._forkserver.ensure_running = WARM, lambda: None
    sys.argv = ["tailwatch", *arguments]
    main()


def run_forked(arguments, seconds):
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        command = WARM.Process(target=_run, args=(arguments, dict(os.environ), folder))
        command.start()
        command.join(seconds)
        if command.is_alive():
            command.kill()
            raise subprocess.TimeoutExpired(arguments, seconds)
        printed = [(folder / name).read_text() for name in "12"]
    return subprocess.CompletedProcess(arguments, command.exitcode, *printed)
