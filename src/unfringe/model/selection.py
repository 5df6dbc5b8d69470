"""The options of reading."""

from dataclasses import dataclass

from unfringe.model.option import Options, option


@dataclass(frozen=True, kw_only=True)
class Selection(Options):
    """Which data to read."""

    target: str | None = option(
        "Name or number of the target (OIFITS), source (UVFITS) or field (Measurement Set)"
    )
    instrument: str | None = option("Keep the OIFITS tables whose INSNAME contains this text")
    wavelengths: str | None = option("A range of wavelength or frequency, as in 1.5um:1.7um")
    dates: str | None = option("A range of MJD or of dates, as in 2016-06-01:2016-06-30 (OIFITS)")
    observables: str | None = option("Which of vis2,t3phi,t3amp,visamp,visphi to keep (OIFITS)")
    amplitude_floor: float | None = option(
        "Least error of V² and amplitudes, as a fraction of the value (OIFITS)", within=(0, 1)
    )
    phase_floor: float | None = option(
        "Least error of phases, in degrees (OIFITS)", within=(0, 180)
    )
    phase_referenced: bool | None = option(
        "Take VISPHI as absolute where the file does not say (OIFITS)"
    )
    spw: str | None = option("Spectral windows or IFs to keep, from zero, as in 0,2 or 1:3")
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
