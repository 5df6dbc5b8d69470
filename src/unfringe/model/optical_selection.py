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
    max_amplitude_error: float | None = option(
        "Leave out V² and amplitudes whose error is above this (OIFITS)", within=(0, 1e30)
    )
    max_phase_error: float | None = option(
        "Leave out phases whose error is above this many degrees (OIFITS)", within=(0, 1e30)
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
