"""The one way that values become JSON."""

import msgspec


def encode(value: object) -> bytes:
    return msgspec.json.encode(value, enc_hook=float)  # the hook takes NumPy's scalars
