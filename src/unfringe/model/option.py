"""How an option is declared, once: its help, its range and the methods that heed it."""

from dataclasses import dataclass, field, fields
from typing import Any, Literal, get_args, get_origin

from unfringe.model.errors import UnfringeError


def option(
    text: str,
    used_by: str = "",
    *,
    default: Any = None,
    within: tuple[float, float] | None = None,
    image: bool = False,
) -> Any:
    """A field of an `Options` class. A `Literal` in its annotation lists the allowed words.

    Args:
        text: The help, without its full stop.
        used_by: Names of methods, or "radio" for the eight radio methods. By default, all.
        within: The least and the greatest value.
        image: Whether it names a FITS image, for which Python also takes an array or a `Sky`.
    """
    users = used_by.split()
    shown = f"{text} ({', '.join(users)})." if users else f"{text}."
    return field(
        default=default,
        metadata={"help": shown, "used_by": users, "within": within, "image": image},
    )


@dataclass(frozen=True, kw_only=True)
class Options:
    """Fields made by `option`, which are checked against their declarations."""

    def __post_init__(self) -> None:
        for one in fields(self):
            value, within = getattr(self, one.name), one.metadata["within"]
            if value is None:
                continue
            if within and not within[0] <= value <= within[1]:
                raise UnfringeError(
                    f"{flag(one.name)} is {value}; give a number from {within[0]:g} to "
                    f"{within[1]:g}"
                )
            for words in (get_args(t) for t in get_args(one.type) if get_origin(t) is Literal):
                if value not in words:
                    raise UnfringeError(f"{flag(one.name)} must be one of {', '.join(words)}")

    @classmethod
    def heeded_by(cls, *users: str) -> frozenset[str]:
        """The options of a method that goes by these names."""
        declared = ((one.name, one.metadata["used_by"]) for one in fields(cls))
        return frozenset(name for name, by in declared if not by or set(by) & set(users))

    @classmethod
    def images(cls) -> list[str]:
        """The options that name an image."""
        return [one.name for one in fields(cls) if one.metadata["image"]]


def flag(name: str) -> str:
    """An option as it is typed on the command line."""
    return "--" + name.replace("_", "-")


def given(options: Options) -> dict[str, Any]:
    """The options that differ from their defaults."""
    values = ((one, getattr(options, one.name)) for one in fields(options))
    return {one.name: value for one, value in values if value is not None and value != one.default}
