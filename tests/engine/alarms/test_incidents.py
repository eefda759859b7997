from tailwatch_engine.alarms.incidents import Incidents
from tailwatch_engine.alarms.kinds import POLICIES, Alarm, Kind, Reading

SHIFT, HOLD = Kind.DEPENDENCE_SHIFT, POLICIES[Kind.DEPENDENCE_SHIFT].hold(3600)


def fire(incidents, time, subject, kind=SHIFT):
    incidents.update(time, [Alarm(time, kind, subject, 3600, f"at {time}", {})], [])


def test_one_event_makes_one_incident_of_each_kind():
    incidents = Incidents()
    for pair in range(45):
        fire(incidents, 3600 * pair // 10, str(pair))
    fire(incidents, 7200, "BTCUSDT", Kind.MODEL_MISFIT)
    assert [(i.alarms[0].kind, len(i.alarms)) for i in incidents.read().incidents] == [
        (SHIFT, 45),
        (Kind.MODEL_MISFIT, 1),
    ]


def test_firing_again_extends_an_alarm_and_is_not_counted():
    incidents = Incidents()
    for time in (1, HOLD - 1):
        fire(incidents, time, "a")
    incidents.update(2 * HOLD - 2, [], [])
    state = incidents.read()
    assert (len(state.active), state.totals, state.incidents[0].latest.time) == (
        1,
        {(SHIFT, "a"): 1},
        HOLD - 1,
    )
    fire(incidents, 2 * HOLD - 2, "b")
    assert len(incidents.read().incidents) == 2


def test_it_clears_only_once_its_hold_has_passed_and_its_detector_is_at_rest():
    incidents, active = Incidents(), []
    fire(incidents, 0, "a")
    for time, level in ((HOLD - 1, 0.0), (HOLD + 1, 0.9), (HOLD + 2, 0.1)):
        incidents.update(time, [], [Reading(SHIFT, "a", 3600, level)])
        active.append(len(incidents.active))
    assert (active, incidents.read().incidents[0].cleared_at) == ([1, 1, 0], HOLD + 2)


def test_only_so_many_are_kept():
    incidents = Incidents()
    for number in range(600):
        incidents.update(2 * HOLD * number, [], [])
        fire(incidents, 2 * HOLD * number, "a")
    assert [incident.id for incident in incidents.read().incidents] == list(range(101, 601))
