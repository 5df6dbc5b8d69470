"""One optical data set from several files."""

import fnmatch

from unfringe.io.oifits.choosing import baseline_terms
from unfringe.io.selection import same_name
from unfringe.model.errors import UnfringeError
from unfringe.model.observation import separation
from unfringe.model.optical import OpticalData, merge_optical
from unfringe.model.selection import Selection
from unfringe.model.units import ARCSEC

#: The options of reading that apply to OIFITS.
OIFITS_OPTIONS = {
    "target",
    "instrument",
    "wavelengths",
    "dates",
    "observables",
    "amplitude_floor",
    "phase_floor",
    "phase_referenced",
    "antennas",
    "uv_range",
    "max_amplitude_error",
    "max_phase_error",
    "channels",
    "average",
    "continuum",
    "rest_frequency",
}


def _require_stations(parts: list[OpticalData], text: str | None) -> None:
    known = {name for part in parts for name in part.observation.station_names}
    for _, named in baseline_terms(text):
        if unknown := [one for one in named if not (one.isdigit() or fnmatch.filter(known, one))]:
            raise UnfringeError(
                f"{parts[0].observation.name}: --antennas names {unknown[0]}, but the stations "
                f"are {', '.join(sorted(known)) or 'not named'}; use those, or their STA_INDEX"
            )


def joined_optical(parts: list[OpticalData], selection: Selection) -> OpticalData:
    """Raises if they are of different targets, or if nothing is left of them."""
    _require_stations(parts, selection.antennas)
    filled = [part.observation for part in parts if len(part)]
    for other in filled[1:]:
        first = filled[0]
        near = (
            first.centre
            and other.centre
            and any(first.centre)
            and separation(first.centre, other.centre) < 10 * ARCSEC
        )
        if same_name(other.target) != same_name(first.target) and not near:
            raise UnfringeError(
                f"{other.name}: its target is '{other.target}' and that of {first.name} is "
                f"'{first.target}'; pass --target with one of them, or image them separately"
            )
    data = merge_optical([part for part in parts if len(part)] or parts)
    if not len(data):
        seen = data.observation
        why = ", ".join(f"{count} {reason}" for reason, count in seen.dropped.items())
        raise UnfringeError(
            f"{seen.name}: nothing is left after flags and selection ({why or 'nothing matches'}); "
            f"its instruments are {seen.instrument}, and 'unfringe info' shows the rest"
        )
    named = selection.continuum and selection.continuum.strip().lower() != "auto"
    if named and not (data.line and data.line.free):
        raise UnfringeError(
            f"{data.observation.name}: --continuum {selection.continuum} names none of its "
            "channels; they count from zero in each OI_WAVELENGTH table"
        )
    return data
