"""The engine's state as compressed MessagePack. Reading it runs no code.

An object is stored as a name and its attributes. Only instruments, and the classes in
`stored_names`, can be made.
"""

import zlib
from dataclasses import MISSING, fields, is_dataclass
from enum import Enum
from functools import cached_property
from typing import Any

import msgspec
import numpy as np

from tailwatch.store.damage import Damaged
from tailwatch.store.stored_names import ATTRIBUTES, CLASSES
from tailwatch_engine.portfolio.instrument import Instrument

_CLASS_NAMES = {kind: name for name, kind in CLASSES.items()}
_ATTRIBUTE_NAMES = {
    kind: {ours: stored for stored, ours in names.items()} for kind, names in ATTRIBUTES.items()
}
_COLLECTIONS: dict[str, type] = {"list": list, "tuple": tuple, "frozenset": frozenset}


def pack(value: object) -> bytes:
    return zlib.compress(msgspec.msgpack.encode(_plain(value)), 1)


def unpack(packed: bytes) -> Any:
    try:
        return _built(msgspec.msgpack.decode(zlib.decompress(packed)))
    except (zlib.error, msgspec.DecodeError, ValueError, TypeError, LookupError) as error:
        raise Damaged(f"a checkpoint is unreadable: {error!r}") from None


def _plain(value: Any) -> Any:
    """A scalar is itself. Anything else is a list that begins with the name of its type."""
    kind = type(value)
    if isinstance(value, np.generic):
        return value.item()
    if value is None or kind in (bool, int, float, str):
        return value
    if kind is np.ndarray:
        return ["array", value.dtype.str, value.shape, value.tobytes()]
    if kind is dict:
        return ["dict", *([_plain(key), _plain(item)] for key, item in value.items())]
    if kind in _COLLECTIONS.values():
        return [kind.__name__, *map(_plain, value)]
    class_name = value.KIND if isinstance(value, Instrument) else _CLASS_NAMES.get(kind)
    if not class_name:
        raise TypeError(f"{kind.__name__} is no part of a checkpoint")
    if isinstance(value, Enum):
        return [class_name, value.value]
    renamed = _ATTRIBUTE_NAMES.get(kind, {})
    # A copy, since the monitor's thread may cache a property meanwhile.
    attributes = {
        renamed.get(name, name): _plain(attribute)
        for name, attribute in vars(value).copy().items()
        if not isinstance(getattr(kind, name, None), cached_property)
    }
    return [class_name, attributes]


def _built(plain: Any) -> Any:
    if not isinstance(plain, list):
        return plain
    name, *parts = plain
    if name == "array":
        dtype, shape, data = parts
        return np.frombuffer(data, dtype).reshape(shape).copy()
    if name == "dict":
        return {_built(key): _built(item) for key, item in parts}
    if name in _COLLECTIONS:
        return _COLLECTIONS[name](map(_built, parts))
    kind = CLASSES.get(name) or Instrument.kinds[name]
    if issubclass(kind, Enum):
        return kind(parts[0])
    value: object = object.__new__(kind)
    if is_dataclass(kind):  # a field that is newer than the file takes its default
        for each in fields(kind):
            if each.default_factory is not MISSING:
                vars(value)[each.name] = each.default_factory()
    renamed = ATTRIBUTES.get(kind, {})
    for stored, part in dict(parts[0]).items():
        vars(value)[renamed.get(stored, stored)] = _built(part)
    return value
