import pytest

from tailwatch.files.calendar import load_calendar
from tailwatch.files.settings import load_settings
from tailwatch_engine import Calendar, Event, InputError
from tailwatch_engine.core.times import parse_time

CPI = Event(parse_time("2025-06-11T12:30:00Z"), "cpi")
VOTE = Event(parse_time("2026-11-04T01:00:00Z"), "us election")


def written(folder, text):
    (path := folder / "events.csv").write_text(text)
    return path


@pytest.mark.parametrize(
    "text",
    [
        "time,kind\n2026-11-04T01:00:00Z,US  Election\n2025-06-11T12:30:00Z,CPI\n",
        "\ufeffEvent;Time (UTC+8)\r\nus election;2026-11-04 09:00\r\n",
        "date,time,kind\n2026-11-04,01:00,us election\n",
        "time,kind\n# ours\n2026-11-03T20:00:00-05:00,us election\n",
    ],
)
def test_a_users_events_are_added_to_the_built_in_ones_once(tmp_path, text):
    built_in, ours = load_calendar(None), load_calendar(written(tmp_path, text))
    assert CPI in built_in.dated
    assert ours.dated == tuple(sorted([*built_in.dated, VOTE]))


def test_a_release_that_has_moved_can_be_cancelled(tmp_path):
    path = written(tmp_path, "time,kind\n2025-06-11T12:30:00Z,cancelled\n")
    assert set(load_calendar(None).dated) - set(load_calendar(path).dated) == {CPI}


@pytest.mark.parametrize(
    ("rows", "fault"),
    [
        ("2026-11-04,cpi", "row 2: '2026-11-04' has no time of day"),
        ("soon,cpi", "row 2: 'soon' is not a time"),
        ("2026-11-04T01:00:00Z,=cmd()", "row 2: '=cmd\\(\\)' is not a kind"),
        ("2026-11-04T01:00:00Z,", "row 2: '' is not a kind"),
        ("2026-11-04T01:00:00Z,cancelled", "has no event at 2026-11-04T01:00:00Z to cancel"),
        ("\n".join(f"2026-11-04T01:00:00Z,k{n}" for n in range(18)), "21 kinds"),
        ("2026-11-04T01:00:00Z,cpi\n" * 5_001, "over 5,000 rows"),
    ],
    ids=range(7),
)
def test_a_bad_file_is_refused_with_its_cause(tmp_path, rows, fault):
    with pytest.raises(InputError, match=fault):
        load_calendar(written(tmp_path, f"time,kind\n{rows}\n"))


def test_the_settings_name_a_file_beside_them_or_none(tmp_path):
    written(tmp_path, "time,kind\n2026-11-04T01:00:00Z,us election\n")
    (path := tmp_path / "tailwatch.toml").write_text('[risk]\ncalendar = "events.csv"')
    assert VOTE in load_settings(path).without_example().calendar.dated
    path.write_text('[risk]\ncalendar = "none"')
    assert load_settings(path).calendar == Calendar()
    path.write_text('[risk]\ncalendar = "lost.csv"')
    with pytest.raises(InputError, match=r"risk\.calendar: .*lost\.csv"):
        load_settings(path)
