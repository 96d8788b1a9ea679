"""Two seeded ways to spoil a protobuf message."""

import math

from google.protobuf.descriptor import FieldDescriptor as Field
from google.protobuf.message import DecodeError

_EDGES = (math.nan, math.inf, -math.inf, -1.0, -0.0, 0.0, 5e-324, 1e-300, 1e18, 1.7e308)
_PLAUSIBLE = (0.5, 1.0, 3.0, 10.0, 20.0, 750.0, -750.0)
_TEXTS = ("", "pool", "default", "a", "level", "aimd", "binary", "\x00", "\x1b[2J", "é" * 300)


def by_field(message, rng):
    """Changes, clears or repeats a few fields, at any depth."""
    for _ in range(rng.choice((1, 1, 2, 4))):
        part = rng.choice(list(_parts(message)))
        if fields := part.DESCRIPTOR.fields:
            _change(part, rng.choice(fields), rng)


def by_byte(message, rng):
    """Changes, drops or repeats a few bytes, until the result can be parsed."""
    original = message.SerializeToString()
    while True:
        data = bytearray(original)
        for _ in range(rng.choice((1, 1, 2, 8))):
            at = rng.randrange(len(data) + 1)
            old = data[at : at + rng.choice((1, 1, 1, 9))]
            data[at : at + len(old)] = rng.choice((rng.randbytes(len(old) or 1), b"", old * 2))
        try:
            message.ParseFromString(bytes(data))
        except DecodeError:
            continue
        return


def _is_map(field):
    return field.message_type is not None and field.message_type.GetOptions().map_entry


def _parts(message):
    yield message
    for field, value in message.ListFields():
        if field.message_type is not None and not _is_map(field):
            for part in value if field.is_repeated else [value]:
                yield from _parts(part)


def _change(message, field, rng):
    value = getattr(message, field.name)
    if rng.random() < 0.15:
        message.ClearField(field.name)
    elif _is_map(field):
        entry = field.message_type.fields_by_name["value"]
        values = _TEXTS if entry.type == entry.TYPE_STRING else _EDGES + _PLAUSIBLE
        value[rng.choice(sorted(value) or _TEXTS)] = rng.choice(values)
    elif field.message_type is not None and field.is_repeated:
        value.add().MergeFrom(value[0])
    elif field.message_type is not None:
        value.SetInParent()
    elif not field.is_repeated:
        setattr(message, field.name, _scalar(field, value, rng))
    elif value and rng.random() < 0.8:
        value[rng.randrange(len(value))] = _scalar(field, value[0], rng)
    else:
        value.append(_scalar(field, 0, rng))


def _scalar(field, old, rng):
    match field.cpp_type:
        case Field.CPPTYPE_DOUBLE:
            return rng.choice((*_EDGES, *_PLAUSIBLE, old * 2, old / 2, old + 1e-9))
        case Field.CPPTYPE_BOOL:
            return not old
        case Field.CPPTYPE_STRING:
            return rng.choice(_TEXTS)
        case Field.CPPTYPE_ENUM:
            return rng.randrange(8)
    top = 2**32 - 1 if field.cpp_type == Field.CPPTYPE_UINT32 else 2**64 - 1
    return rng.choice((0, 1, 10**7, top, max(old - 1, 0), min(old + 1, top)))
