"""A check that every package makes of the objects that it is given."""

from typing import Any


def check_instance(name: str, value: Any, kind: type | tuple[type, ...], example: str) -> None:
    if isinstance(value, type) and issubclass(value, kind):
        raise TypeError(
            f"`{name}` was given the class {value.__name__}. Call it: {value.__name__}(...)."
        )
    if not isinstance(value, kind):
        raise TypeError(f"`{name}` must be an object such as {example}, got {value!r}.")
