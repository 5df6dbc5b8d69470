"""The options of the methods that have no absolute phases."""

from dataclasses import dataclass

from unfringe.model.option import Options, option


@dataclass(frozen=True, kw_only=True)
class OpticalOptions(Options):
    """Part of `Settings`."""

    starts: int | None = option(
        "Number of starting images", "closure trilinear am", within=(1, 10_000)
    )
    start: str | None = option(
        "FITS image to start from", "closure trilinear am sources", image=True
    )
    prior_image: str | None = option(
        "FITS image that the result should resemble", "closure", image=True
    )
    star: bool | None = option(
        "Fit an unresolved central star with its own spectrum beside the image. By default, if "
        "that predicts left-out data better",
        "closure",
    )
    star_index: float | None = option(
        "Spectral index of that star, F_λ ∝ λ^index. By default -4", "closure", within=(-20, 20)
    )
    surface: bool | None = option(
        "Confine the image to the disc of a resolved star. By default, if that predicts held-out "
        "data better",
        "closure",
    )
    background: bool | None = option(
        "Fit over-resolved flux, or a visibility above one at zero baseline. By default, if the "
        "data ask for it",
        "closure",
    )
    smearing: bool | None = option(
        "Average the model over each channel's EFF_BAND. By default, unless that fits worse",
        "closure",
    )
    companions: bool | None = option(
        "Search for companions as far out as the channels allow. By default, in optical data",
        "closure",
    )
    error_scale: float | None = option(
        "Multiply all error bars by this", "closure sources", within=(1e-3, 1e3)
    )
