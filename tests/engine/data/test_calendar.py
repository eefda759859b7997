from tailwatch_engine import Calendar, Event
from tailwatch_engine.core.times import format_time, parse_time


def times(events):
    return [format_time(each.time) for each in events]


def test_futures_reopen_at_six_in_new_york_in_winter_and_in_summer():
    events = Calendar.of([]).between(parse_time("2025-03-01"), parse_time("2025-03-11"))
    assert times(events) == ["2025-03-02T23:00:00Z", "2025-03-09T22:00:00Z"]


def test_the_next_event_is_the_first_after_now_and_a_repeated_one_counts_once():
    cpi = Event(parse_time("2025-03-12T12:30:00Z"), "cpi")
    calendar = Calendar.of([cpi, cpi])
    assert calendar.between(cpi.time, cpi.time + 1) == [cpi]
    assert calendar.next_after(cpi.time - 0.5) == cpi
    assert times([calendar.next_after(cpi.time)]) == ["2025-03-16T22:00:00Z"]
    assert Calendar().next_after(cpi.time) is None
