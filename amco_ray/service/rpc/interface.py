"""The fixed list of methods that may be called, and the types of all that they take and give."""

import collections.abc
import functools
import inspect
from collections.abc import Callable
from typing import Any, Generic, TypeVar, get_args, get_origin, get_type_hints

import msgspec
import numpy as np

Api = TypeVar("Api")


def _plain_number(value: object) -> object:
    """Let NumPy's numbers be encoded, since estimates often are such numbers."""
    if isinstance(value, np.generic):
        return value.item()
    raise TypeError(f"a {type(value).__name__} cannot be sent to another node")


encode = msgspec.msgpack.Encoder(enc_hook=_plain_number).encode


class Method:
    """One method's decoders. Each raises for data of any other type than its annotations name.

    If its last parameter is a callback, it is a stream: each call of that callback in the listening
    process is sent on to the caller's callback. A stream with a result delivers every item before
    it. One with none is endless, and a caller that falls behind misses items.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self.name = function.__name__
        types = get_type_hints(function)
        result_type = types.pop("return")
        self.decode_result = msgspec.msgpack.Decoder(result_type).decode
        parameters = list(types.values())
        self.decode_item: Callable[[bytes], Any] | None = None
        if parameters and get_origin(parameters[-1]) is collections.abc.Callable:
            (item_type,), _ = get_args(parameters.pop())
            self.decode_item = msgspec.msgpack.Decoder(item_type).decode
        self.is_stream = self.decode_item is not None
        self.is_endless = self.is_stream and result_type is type(None)
        arguments_type = tuple[*parameters]  # type: ignore[valid-type]
        self.decode_arguments = msgspec.msgpack.Decoder(arguments_type).decode


class Interface(Generic[Api]):
    """What one kind of process offers: the methods of a Protocol class, and no others."""

    def __init__(self, role: str, protocol: type) -> None:
        self.role = role
        self._protocol = protocol

    @functools.cached_property
    def methods(self) -> dict[str, Method]:
        members = inspect.getmembers(self._protocol, inspect.iscoroutinefunction)
        return {name: Method(function) for name, function in members}
