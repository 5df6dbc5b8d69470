"""A part of the sky that has parameters rather than pixels."""

from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Component:
    """One fitted source, as users see it.

    Attributes:
        kind: "point", "gaussian", "disc", "limb" or "ring".
        east_mas, north_mas: Its offset from the centre of the image.
        flux: In the unit of the image: Jy, or a fraction of the total.
        more: Its other parameters by name, with any unit as a suffix, such as "index" and
            "diameter_mas".
        errors: The standard deviation of each of the above that was fitted, by the same name.
    """

    kind: str
    east_mas: float
    north_mas: float
    flux: float
    more: dict[str, float] = field(default_factory=dict)
    errors: dict[str, float] = field(default_factory=dict)

    def flat(self) -> dict[str, Any]:
        """As in `--json`: the error of `east_mas` is `east_mas_error`, and so on."""
        named = {name: getattr(self, name) for name in ("kind", "east_mas", "north_mas", "flux")}
        return named | self.more | {f"{name}_error": one for name, one in self.errors.items()}
