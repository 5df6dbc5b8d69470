"""The options of reading."""

from dataclasses import dataclass
from typing import Literal

from unfringe.model.errors import UnfringeError
from unfringe.model.optical_selection import OpticalSelection
from unfringe.model.option import option


@dataclass(frozen=True, kw_only=True)
class Selection(OpticalSelection):
    """Which data to read."""

    target: str | None = option(
        "Name or number of the target (OIFITS), source (UVFITS) or field (Measurement Set)"
    )
    wavelengths: str | None = option(
        "A range of wavelength or frequency, as in 1.5um:1.7um. OIFITS takes several, with commas"
    )
    dates: str | None = option("A range of MJD or of dates, as in 2016-06-01:2016-06-30")
    scans: str | None = option("Scans to keep, as in 3:9 or 3,5 (radio)")
    antennas: str | None = option(
        "Keep the baselines to these antennas, as in 'DV*'; among them, as in 'DV*&'; or all but "
        "theirs, as in '!DA41,DV02'. OIFITS also takes baselines, as in '!A0-G1'"
    )
    uv_range: str | None = option(
        "Lengths of baseline to keep, as in 10klambda:500klambda or 15m:300m"
    )
    spw: str | None = option(
        "Spectral windows or IFs to keep, from zero, as in 0,2 or 1:3; or with their channels as "
        "CASA lists them, as in '0:4~6;50~59,1'"
    )
    channels: str | None = option(
        "Channels to keep in each window, from zero, as in 4:59 (both ends included)"
    )
    column: str | None = option(
        "Measurement Set column to read. By default CORRECTED_DATA, else DATA"
    )
    conjugate: bool | None = option(
        "Whether a table has the other sign, exp(+2πi(ul + vm)), as one exported from a "
        "Measurement Set or UVFITS does. By default, only the layouts known to have it"
    )
    stokes: str | None = option("The Stokes parameters: IQUV, or I with some of the others")
    feed_angles: bool | None = option(
        "Take out the angles that the file states for linear feeds. By default, unless its "
        "history shows that CASA has"
    )
    mosaic: bool | None = option(
        "Take all the fields and files as pointings of one mosaic. --target may then list "
        "several, with * for any text"
    )
    centre: str | None = option(
        'Shift the phase centre, and so the middle of the image, as in "12:01:53.2 -18:52:38" '
        "(radio)"
    )
    rest_frequency: str | None = option(
        "Of the line, as in 230.538GHz. A cube then has a velocity axis"
    )
    velocities: str | None = option(
        "The first and last channel of a cube and their step, in radio velocity, as in "
        "--velocities=-20km/s:20km/s:0.5km/s (radio)"
    )
    frame: Literal["lsrk", "barycentric"] | None = option(
        "Shift the channels to this standard of rest"
    )
    continuum: str | None = option(
        "Line-free channels of each window, as in 0:9,50:59, to which the continuum is fitted. "
        "For radio data it is subtracted; they also take CASA's lists. OIFITS also takes ranges "
        "of wavelength. With auto they are found"
    )
    average: int | None = option("Average this many channels into one", within=(1, 1e6))

    @property
    def parameters(self) -> str:
        """The Stokes parameters, in their usual order."""
        return stokes_parameters(self.stokes)


def stokes_parameters(text: str | None) -> str:
    """Text such as "iqu" or "I,V" as "IQU" or "IV"."""
    asked = set((text or "I").upper()) - set(", ")
    if "I" not in asked or not asked <= set("IQUV"):
        raise UnfringeError(
            f"cannot use --stokes {text}; give I and any of Q, U and V, as in IQUV or IV"
        )
    return "".join(parameter for parameter in "IQUV" if parameter in asked)
