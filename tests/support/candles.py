"""A few candles, to be saved in the many ways that people save them."""

import numpy as np
import pandas as pd

START, HOUR, DAY = 1_750_550_400, 3_600, 86_400  # 22 June 2025
FIELDS = ["open", "high", "low", "close", "volume"]


def candles(count=40, seconds=HOUR, price=1_000.0):
    rng = np.random.default_rng(count)
    closes = price * np.exp(np.cumsum(rng.normal(0, 0.01, count)))
    opens = np.append(price, closes[:-1])
    highs = np.maximum(opens, closes) * rng.uniform(1.002, 1.01, count)
    lows = np.minimum(opens, closes) / rng.uniform(1.002, 1.01, count)
    values = np.column_stack([opens, highs, lows, closes, rng.uniform(1, 9, count)]).round(2)
    frame = pd.DataFrame(values, columns=FIELDS)
    frame.insert(0, "time", START + seconds * np.arange(count))
    return frame


def as_csv(frame, header=True, **options):
    return frame.to_csv(index=False, header=header, **options)


def rows_of(found):
    """Bars, or a frame of candles, in a form that compares."""
    if isinstance(found, pd.DataFrame):
        return found[["time", *FIELDS]].to_numpy().tolist()
    return np.column_stack([found.starts, found.values]).tolist()
