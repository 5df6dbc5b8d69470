"""Bringing radio data to one phase centre: the user's, or that of the first of them."""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import combinations

import numpy as np

from unfringe.io.radio.pointings import joined, mosaic_of
from unfringe.model.celestial import converted
from unfringe.model.errors import UnfringeError
from unfringe.model.observation import Observation, Place, separation
from unfringe.model.pointing import beam_width, middle_of, rephased, turn_between
from unfringe.model.units import ARCSEC, format_angle
from unfringe.model.visibilities import VisibilityStream

#: In widths of the beam. Aims within the first share one beam at their middle, whose errors of 6%
#: at half power have opposite signs. Those beyond the second, half of a mosaic's usual step, are
#: different fields. No dish sees anything beyond the third.
_ONE_BEAM, _ONE_FIELD, _UNSEEN = 0.05, 0.25, 10.0
#: Headers round a position by less than this.
_EQUAL = 1e-5 * ARCSEC
#: Stations this many metres apart make a VLBI array, whose calibration loses the true position.
_VLBI = 1e6
_FRAMES = {"ICRS": "ICRS", "J2000": "FK5", "FK5": "FK5", "B1950": "FK4", "FK4": "FK4"}


def _angles(words: list[str]) -> Place:
    from astropy.coordinates import Angle, Latitude

    ra, dec = (":".join(words[:3]), ":".join(words[3:])) if len(words) == 6 else words
    dec = dec.replace(".", ":", 2) if dec.count(".") > 1 else dec  # as CASA writes it
    longitude = Angle(ra, "hourangle" if ":" in ra else "deg").rad
    if abs(longitude) > 2 * np.pi:
        raise ValueError(ra)
    return float(longitude % (2 * np.pi)), float(Latitude(dec, "deg").rad)


def asked_centre(text: str, parts: Sequence[Observation]) -> Place:
    """The place that --centre names, in the frame of the data. Raises if no dish can see it."""
    words, seen = text.replace(",", " ").replace("−", "-").split(), parts[0]
    frame = _FRAMES[words.pop(0).upper()] if words and words[0].upper() in _FRAMES else None
    try:
        place = _angles([re.sub(r"(?<=\d)degrees?$", "deg", word) for word in words])
    except (ValueError, TypeError):
        raise UnfringeError(
            f'cannot read --centre {text}; give RA and Dec, as in "12:01:53.2 -18:52:38" or '
            '"180.4717deg -18.8772deg"'
        ) from None
    if lost := next((one for one in parts if one.centre is None), None):
        raise UnfringeError(f"{lost.name}: it has no fixed phase centre; leave out --centre")
    place = converted(place, frame, seen) if frame else place
    apart = min(separation(place, one.pointed) for one in parts)
    if apart > _UNSEEN * max(map(beam_width, parts)):
        raise UnfringeError(
            f"{seen.name}: --centre {text} is {format_angle(apart)} from where the dishes point, "
            "far outside their beam; check it against 'unfringe info'"
        )
    return place


def _spread(parts: Sequence[Observation]) -> float:
    """The greatest angle between two aims, in widths of the narrowest beam."""
    aims = {one.pointed for one in parts}
    apart = max((separation(*pair) for pair in combinations(aims, 2)), default=0.0)
    return apart / min(map(beam_width, parts))


def of_one_field(parts: Sequence[Observation]) -> bool:
    """Whether they are repeated observations of one field, and no mosaic."""
    return all(one.centre for one in parts) and _spread(parts) <= _ONE_FIELD


def _require_one_field(parts: Sequence[Observation], shifted: bool) -> None:
    """Raise unless they can be given one phase centre; `shifted` if the user has named it."""
    first = parts[0]
    for other in parts[1:]:
        assert first.centre and other.centre
        apart = separation(first.centre, other.centre)
        places = np.array([one for one in other.antennas if any(one)] or [(0.0,)])
        if not of_one_field([first, other]) or (apart > _EQUAL and first.epoch != other.epoch):
            what = "phase centre is" if apart > _EQUAL else "dishes point"
            apart = apart if apart > _EQUAL else separation(first.pointed, other.pointed)
            raise UnfringeError(
                f"{other.name}: its {what} {format_angle(apart)} from that of {first.name}; pass "
                "--mosaic, or image them separately"
            )
        if apart > _EQUAL and not shifted and np.ptp(places, axis=0).max() > _VLBI:
            raise UnfringeError(
                f"{other.name}: its phase centre is {format_angle(apart)} from that of "
                f"{first.name}, and VLBI data seldom keep their true position; if these do, pass "
                "--centre, and if not, image them separately"
            )


def moved(stream: VisibilityStream, centre: Place) -> VisibilityStream:
    """The stream about this phase centre. Its dishes point where they did."""
    seen = stream.observation
    if seen.centre is None or separation(seen.centre, centre) <= _EQUAL:
        return stream
    aim = seen.pointed if separation(seen.pointed, centre) > _EQUAL else None
    stream = stream.changed(partial(rephased, turn_between(seen.centre, centre)))
    return replace(stream, observation=replace(seen, centre=centre, aim=aim))


def about_one_centre(streams: Sequence[VisibilityStream], asked: Place | None) -> VisibilityStream:
    """The observations of one field as one stream; with pointings, if they need a beam each."""
    parts = [one.observation for one in streams if one.observation.centre]
    if not parts:
        return joined(streams)
    _require_one_field(parts, asked is not None)
    centre = asked or parts[0].centre
    assert centre is not None
    shift = max(separation(centre, one.centre or centre) for one in parts)
    notes = [f"The phase centre was shifted by up to {format_angle(shift)}."] * (shift > _EQUAL)
    streams = [moved(one, centre) for one in streams]
    if _spread(parts) > _ONE_BEAM:
        notes.append("The dishes point at different places, so the data are taken as a mosaic.")
        whole, aim = mosaic_of(streams, centre), None
    else:
        whole, aim = joined(streams), middle_of(np.array([*{one.pointed for one in parts}]))
        aim = aim if separation(aim, centre) > _EQUAL else None
    seen = whole.observation
    return replace(whole, observation=replace(seen, aim=aim, notes=(*seen.notes, *notes)))
