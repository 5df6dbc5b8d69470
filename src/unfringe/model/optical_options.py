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
        "Fit an unresolved central star with its own spectrum beside the image", "closure"
    )
    star_index: float | None = option(
        "Spectral index of that star, F_λ ∝ λ^index. By default -4", "closure", within=(-20, 20)
    )
