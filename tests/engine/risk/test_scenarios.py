import pytest

from tailwatch_engine import InputError, Shock


@pytest.mark.parametrize(
    ("text", "fields"),
    [
        ("-15%", (-0.15, "=", False)),
        ("−0.15", (-0.15, "=", False)),
        ("+150 %", (1.5, "=", False)),
        ("<= -15%", (-0.15, "<=", False)),
        ("-15% or worse", (-0.15, "<=", False)),
        ("10% or worse", (0.1, ">=", False)),
        ("q1%", (0.01, "=", True)),
        (">=q0.99", (0.99, ">=", True)),
    ],
)
def test_shocks_are_read(text, fields):
    assert Shock.parse("BTCUSDT", text) == Shock("BTCUSDT", *fields)


@pytest.mark.parametrize(
    ("text", "fault"),
    [
        ("-100%", "cannot fall"),
        ("-15", "cannot fall"),
        ("15", "write 15% or"),
        ("q100%", "quantile"),
        ("down", "not a shock"),
    ],
)
def test_impossible_or_ambiguous_shocks_are_refused(text, fault):
    with pytest.raises(InputError, match=f"BTCUSDT: .*{fault}"):
        Shock.parse("BTCUSDT", text)
