"""The options of the radio methods."""

from dataclasses import dataclass
from typing import Literal

from unfringe.model.option import Options, option


@dataclass(frozen=True, kw_only=True)
class RadioOptions(Options):
    """Part of `Settings`."""

    positivity: bool | None = option("Keep the image at or above zero", "radio gelma")
    points: bool | None = option(
        "Fit compact sources off the grid. By default, if the data show some", "sara"
    )
    noise_bound: float | None = option(
        "Fit to exactly this χ² per datum, trusting the error bars", "radio", within=(1e-30, 1e30)
    )
    weighting: Literal["natural", "uniform", "briggs"] | None = option(
        "Density weights of the visibilities", "radio"
    )
    robust: float | None = option(
        "Briggs's parameter, from -2 (nearly uniform) to 2 (nearly natural)",
        "radio",
        within=(-5, 5),
    )
    taper: str | None = option(
        "Weight down long baselines, as smoothing by a Gaussian of this full width would: 1arcsec, "
        "or MAJOR,MINOR,ANGLE",
        "radio",
    )
    mask: str | None = option("Where emission is allowed: FITS, DS9 or CRTF", "radio")
    single_dish: str | None = option(
        "A single dish's FITS image or cube in Jy/beam or K, to fit with the visibilities", "radio"
    )
    joint_channels: bool | None = option(
        "Give a cube one prior across its channels. By default, unless held-out data speak "
        "against it",
        "sara",
    )
    w_term: bool | None = option(
        "Model the w-term. By default it is modelled where it matters", "radio"
    )
    beam: str | None = option(
        "The restoring beam: a full width, as in 15arcsec, or MAJOR,MINOR,ANGLE", "radio"
    )
    spectra: bool | None = option(
        "Fit spectral indices. By default, if the band is 8 percent wide or more", "radio"
    )
    self_cal: Literal["auto", "off", "phase", "full"] | None = option(
        "Solve for station gains. By default, if data left out of that solve ask for it", "radio"
    )
    bandpass: bool | None = option(
        "Solve for each station's gain across the band. By default, if data left out of that solve "
        "ask for it",
        "radio",
    )
    outliers: bool | None = option(
        "Weight down outliers and noisy baselines. By default, wherever there are some", "radio"
    )
    primary_beam: str | None = option(
        "FITS image of the primary beam, centred on the field; or auto, for a built-in one",
        "radio",
        image=True,
    )
