import sqlite3
from contextlib import closing
from types import SimpleNamespace

import pytest

from tailwatch.simulator.synthetic import START
from tailwatch.store.checkpoints import Checkpoints
from tailwatch_engine import Replay
from tests.support.markets import config, minutes


@pytest.fixture
def database():
    with closing(sqlite3.connect(":memory:")) as database:
        database.execute("CREATE TABLE checkpoints (part TEXT PRIMARY KEY, packed BLOB)")
        replay = Replay(config(), minutes())
        replay.advance_to(START)
        checkpoints_in(database).keep(replay.monitor.checkpoint())
        yield database


def checkpoints_in(database):
    return Checkpoints(SimpleNamespace(put=lambda key, write: write(database)))


def test_what_was_read_is_not_written_again(database):
    restarted, before = checkpoints_in(database), database.total_changes
    checkpoint = restarted.read(database)
    assert checkpoint.horizons[300].serving.model
    restarted.keep(checkpoint)
    assert database.total_changes == before


def test_what_was_read_is_written_again_if_the_file_has_since_lost_it(database):
    restarted = checkpoints_in(database)
    checkpoint = restarted.read(database)
    database.execute("DELETE FROM checkpoints WHERE part = '300/serving'")
    assert checkpoints_in(database).read(database).horizons == {}
    restarted.keep(checkpoint)
    assert checkpoints_in(database).read(database).horizons[300].serving.model
