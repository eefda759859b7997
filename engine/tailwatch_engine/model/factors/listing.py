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

    def is_cash_at(self, price: float) -> bool:
        """By the fixed tolerance. The setting of that name decides only when an alarm is raised."""
        return self.is_peg and abs(price - 1) < PEG_TOLERANCE
