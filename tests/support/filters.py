"""A filter's state as plain values, so that two can be compared."""

import numpy as np

from tailwatch_engine.core.state import Filter


def state_of(value):
    if isinstance(value, list):
        return [state_of(part) for part in value]
    if isinstance(value, Filter):
        return {name: state_of(getattr(value, name)) for name in value.STATE}
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value
