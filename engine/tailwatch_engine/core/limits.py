"""The figures on which a desk can set a limit."""

from typing import Literal

LossMeasure = Literal["var", "cvar", "stress"]
MarginMeasure = Literal["margin_rate", "margin_left", "liquidation_chance"]
LimitMeasure = Literal[LossMeasure, MarginMeasure]
