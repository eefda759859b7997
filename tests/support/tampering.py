"""Changes to the frames of the simulated exchange, such as one spoiled field of a ticker."""

PERPETUAL_FIELDS = ("markPrice", "indexPrice", "fundingRate")
OPTION_FIELDS = ("markPriceIv", "underlyingPrice", "markPrice", "indexPrice")
# Absurd values, and slips of a unit: percent for a fraction, or a contract on 1,000 coins.
_FACTORS = (1.5, 0.5, -1, 100, 0.01, 1_000, 0.001, 1e12)
_TEXTS = ("0", "", "NaN", "Infinity")
_OTHER_NAMES = {"indexPrice": "usdIndexPrice", "markPriceIv": "markIv"}  # spot's, and REST's


class SpoiledField:
    def __init__(self, rng, symbol, fields):
        self.symbol, self.field = symbol, rng.choice(fields)
        self.how = rng.choice((*_FACTORS, *_TEXTS))

    def __str__(self):
        return f"{self.symbol}'s {self.field}: {self.how!r}"

    def in_row(self, row):
        """Only the field that changes."""
        return {
            name: self.how if isinstance(self.how, str) else str(self.how * float(row[name] or 0))
            for name in {self.field, _OTHER_NAMES.get(self.field)} & row.keys()
        }

    def in_frame(self, frame):
        """For `Faults.tamper`."""
        if isinstance(frame, str) or frame["topic"] != f"tickers.{self.symbol}":
            return [frame]
        return [frame | {"data": frame["data"] | self.in_row(frame["data"])}]


class Tampering:
    """Several changes of the exchange's frames at once, each made to what the last one gave."""

    def __init__(self, faults):
        self._changes, faults.tamper = [], self._apply

    def _apply(self, frame):
        frames = [frame]
        for change in self._changes:
            frames = [out for each in frames for out in change(each)]
        return frames

    def during(self, change):
        """The change is made until its `yield` returns."""
        self._changes.append(change)
        yield
        self._changes.remove(change)
