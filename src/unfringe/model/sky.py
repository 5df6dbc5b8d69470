"""An image that a user supplies: a sky to observe, a truth, a start or a primary beam."""

from dataclasses import dataclass

from unfringe.model.types import Array


@dataclass(frozen=True, eq=False)
class Sky:
    """An image or cube, east left and north up.

    Attributes:
        image: Axes (channel,) row, column.
        pixel: Side of a pixel in radians, if known.
        centre: Right ascension and declination of pixel size // 2 in radians, if known.
        wavelengths: Of each channel in metres, if known.
    """

    image: Array
    pixel: float | None = None
    centre: tuple[float, float] | None = None
    wavelengths: Array | None = None
    name: str = "the image"

    def __post_init__(self) -> None:
        if self.centre is not None:  # it may be given as an array
            object.__setattr__(self, "centre", tuple(map(float, self.centre)))
