"""An image or a cube from a single dish."""

from dataclasses import dataclass, replace

import numpy as np

from unfringe.model.celestial import direction_cosines, sky_places
from unfringe.model.errors import UnfringeError
from unfringe.model.observation import Observation
from unfringe.model.pointing import beam_width, turn_between
from unfringe.model.projection import Projection, channel_widths, in_frame, overlaps
from unfringe.model.types import Array
from unfringe.model.units import format_angle

#: The least part of a channel, and of the field within the array's half power, that it must cover.
_OF_CHANNEL, _OF_FIELD = 0.5, 0.8
#: One plane stands for a continuum within this part of its frequency, over which dust changes 40%.
_NEAR_BAND = 0.1
#: Its channels blur a line noticeably if they are this many times as wide as the array's.
_COARSE = 1.5


@dataclass(frozen=True, eq=False)
class SingleDish:
    """The sky in a Gaussian beam.

    Attributes:
        planes: In Jy/beam, with the axes plane, row, column; NaN where blank.
        beams: For each plane, the fields of a `Beam`.
        frequencies: Of the planes in hertz, in the spectral frame `frame`; None for one plane that
            states none.
        notes: What the user should know.
    """

    name: str
    planes: Array
    projection: Projection
    beams: Array
    frequencies: Array | None = None
    frame: str = ""
    notes: tuple[str, ...] = ()

    def _misses(self, channels: Array) -> UnfringeError:
        assert self.frequencies is not None
        own, lacked = (
            " to ".join(dict.fromkeys(f"{end / 1e9:.9g}" for end in (one.min(), one.max())))
            for one in (self.frequencies, channels)
        )
        return UnfringeError(
            f"{self.name}: it is at {own} GHz, and does not cover the data at {lacked} GHz; give "
            "one of this band, or select what it covers with --velocities or --channels"
        )

    def _one_plane(self, channels: Array) -> "SingleDish":
        if len(channels) > 1:
            raise UnfringeError(f"{self.name}: it is one plane; for a cube, give a cube")
        if self.frequencies is not None and abs(self.frequencies[0] / channels[0] - 1) > _NEAR_BAND:
            raise self._misses(channels)
        return self

    def in_channels(
        self, seen: Observation, channels: Array, widths: Array | float | None = None
    ) -> "SingleDish":
        """With a plane for each channel: the mean of its own, weighted by their overlap.

        Args:
            channels: Their frequencies, in the observation's spectral frame.
            widths: In hertz; by default their spacing. For one continuum image, its bandwidth.
        """
        if self.frequencies is None or len(self.planes) == 1:
            return self._one_plane(channels)
        own = channel_widths(self.frequencies)
        wide = np.broadcast_to(
            channel_widths(channels) if widths is None else widths, len(channels)
        )
        shares = overlaps(self.frequencies, own, in_frame(channels, self.frame, seen), wide)
        shares *= np.isfinite(self.planes).any(axis=(1, 2))
        if (lacking := shares.sum(axis=1) < _OF_CHANNEL - 1e-3).any():
            raise self._misses(channels[lacking])
        shares[shares < 1e-3 * shares.max(axis=1, keepdims=True)] = 0  # which headers round
        shares /= shares.sum(axis=1, keepdims=True)
        planes = np.array([np.tensordot(one[one > 0], self.planes[one > 0], 1) for one in shares])
        beams = np.column_stack([shares @ self.beams[:, :2], self.beams[shares.argmax(axis=1), 2]])
        notes = self.notes
        if wide.all() and (ratio := np.median(own) / np.median(wide)) > _COARSE:
            notes += (f"The single dish's channels are {ratio:.2g} times as wide as the array's.",)
        return replace(
            self,
            planes=planes,
            beams=beams,
            frequencies=channels,
            frame=seen.spectral_frame,
            notes=notes,
        )

    def offsets(self, seen: Observation) -> tuple[Array, Array]:
        """East and north of each of its own pixels, about the observation's centre."""
        own = self.projection
        return direction_cosines(own.places(*np.indices(own.shape)), own.centre_for(seen))

    def _require_field(self, seen: Observation, east: Array, north: Array, known: Array) -> None:
        near, middle = np.zeros(known.shape, bool), seen.centre or (0.0, 0.0)
        for aim in seen.pointings or (seen.pointed,):
            x, y, _ = turn_between(aim, middle)[:, 2]
            near |= np.hypot(east - x, north - y) < beam_width(seen) / 2
        if (part := known[near].mean() if near.any() else known.mean()) < _OF_FIELD:
            own = self.projection
            apart = own.places(*np.array(own.shape) // 2).icrs.separation(own.centre_for(seen).icrs)
            raise UnfringeError(
                f"{self.name}: it does not cover the field (only {part:.0%} of it, and its middle "
                f"is {format_angle(apart.rad)} off); give a map of the whole field"
            )

    def at(self, seen: Observation, east: Array, north: Array) -> Array:
        """Each plane at these offsets from the observation's centre, by cubic splines.

        It is NaN beyond the map and in its blanks. Raises if they take much of what the array sees.
        """
        from scipy.ndimage import distance_transform_edt, map_coordinates

        east, north = np.broadcast_arrays(east, north)
        pixels = self.projection.pixel_of(sky_places(east, north, self.projection.centre_for(seen)))
        index, inside = self.projection.nearest(pixels)
        made = np.full((len(self.planes), *east.shape), np.nan, np.float32)
        for out, plane in zip(made, self.planes, strict=True):
            if (known := inside & np.isfinite(plane[index])).any():
                filled = plane[*distance_transform_edt(np.isnan(plane), None, False, True)]
                out[known] = map_coordinates(filled, pixels[:, known], mode="nearest")
        self._require_field(seen, east, north, np.isfinite(made).sum(axis=0) > 0)
        return made
