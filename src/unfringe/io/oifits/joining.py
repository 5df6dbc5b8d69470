"""One optical data set from several files."""

from unfringe.io.selection import same_name
from unfringe.model.errors import UnfringeError
from unfringe.model.observation import separation
from unfringe.model.optical import OpticalData, merge_optical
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
}


def joined_optical(parts: list[OpticalData]) -> OpticalData:
    """Raises if they are of different targets, or if nothing is left of them."""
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
    return data
