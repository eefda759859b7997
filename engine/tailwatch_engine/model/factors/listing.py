"""What is known of a symbol before any of its prices are seen."""

from dataclasses import dataclass

# A stablecoin further than this from 1 has lost its peg.
PEG_TOLERANCE = 0.01


@dataclass(frozen=True)
class Listing:
    symbol: str
    coin: str  # symbols of one coin share its price factor
    currency: str = ""  # the symbol of the stablecoin that it is quoted in, if not the usual one
    expiry: int = 0  # of a dated future, in epoch seconds
    is_peg: bool = False  # whether it is meant to be worth one dollar
