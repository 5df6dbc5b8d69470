"""The options of reading that only OIFITS files have."""

from dataclasses import dataclass

from unfringe.model.option import Options, option


@dataclass(frozen=True, kw_only=True)
class OpticalSelection(Options):
    """Part of `Selection`."""

    instrument: str | None = option("Keep the OIFITS tables whose INSNAME contains this text")
    observables: str | None = option(
        "Which of vis2,t3phi,t3amp,visamp,visphi,visdphi to keep (OIFITS)"
    )
    amplitude_floor: float | None = option(
        "Least error of V² and amplitudes, as a fraction of the value (OIFITS)", within=(0, 1)
    )
    phase_floor: float | None = option(
        "Least error of phases, in degrees (OIFITS)", within=(0, 180)
    )
    phase_referenced: bool | None = option(
        "Take VISPHI as absolute where the file does not say (OIFITS)"
    )
