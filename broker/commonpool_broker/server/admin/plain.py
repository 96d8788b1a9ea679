"""The admin RPCs' messages as data for JSON."""

from collections.abc import Mapping
from typing import Any

from google.protobuf.descriptor import FieldDescriptor
from google.protobuf.message import Message


def plain(message: Message) -> dict[str, Any]:
    """An RPC's own fields, with numbers as numbers and None for what is absent."""

    def convert(field: FieldDescriptor) -> Any:
        value = getattr(message, field.name)
        if field.has_presence and not message.HasField(field.name):
            return None
        if isinstance(value, Mapping):
            return dict(sorted(value.items()))
        if field.is_repeated:
            return [plain(item) if isinstance(item, Message) else item for item in value]
        return plain(value) if isinstance(value, Message) else value

    fields: Any = message.DESCRIPTOR.fields
    return {field.name: convert(field) for field in fields}
