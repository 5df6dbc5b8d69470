"""`unfringe simulate`."""

from pathlib import Path
from typing import Annotated, Literal

from cyclopts import Parameter

from unfringe.cli.terminal import say


def simulate(
    sky: Path,
    /,
    *,
    output: Annotated[Path, Parameter(name=["--output", "-o"])],
    coverage: str = "random",
    isnr: float | None = None,
    seed: int = 0,
    pixel: str | None = None,
    hours: float = 8.0,
    steps: int = 100,
    frequency: str | None = None,
    channels: int | None = None,
    target: str | None = None,
    flaws: str = "",
    stokes: str | None = None,
    feeds: Literal["circular", "linear"] = "circular",
    telescope: Literal["vla", "alma", "aca", "atca", "meerkat"] | None = None,
    pointings: int | None = None,
    frame: Literal["lsrk", "barycentric"] | None = None,
    date: float | None = None,
    oifits_version: Literal[1, 2] = 2,
    overwrite: bool = False,
) -> None:
    """Observe a FITS image or cube, and write the data.

    Args:
        sky: The true sky, in flux per pixel.
        output: Its suffix picks the format: .csv .tsv .vis .txt .uvfits .ms, .oifits, or .npz .mat.
        coverage: A data or coverage file whose sampling is copied; a table of antennas (east,
            north, up); vla; random or random:COUNT; or linear, for a sensor array.
        isnr: Input signal-to-noise ratio in dB; inf for no noise. By default the coverage's own
            error bars, or 30.
        seed: Seed of the noise and of a random coverage.
        pixel: The sky's pixel size, in place of that in its header.
        hours: Length of the antennas' track.
        steps: Samples along that track.
        frequency: Its top frequency, as in 1.4GHz. By default, what suits the pixels.
        channels: Its channels, which reach down to 80% of that frequency.
        target: The target whose sampling to copy, if the coverage has several.
        flaws: Of radio data: all, or some of off-grid,spectra,outside,interference,gains.
        stokes: The Stokes parameters to observe, as in IQUV, of a sky with a STOKES axis.
        feeds: The kind of feed that observes them.
        telescope: See the sky through the primary beam of its dishes.
        pointings: Make a hexagonal mosaic of this many, half a beam apart, in a .ms.
        frame: The standard of rest of the cube's channels. The data get the telescope's own.
        date: The modified Julian date of the track.
        oifits_version: Of an OIFITS output.
        overwrite: Replace an existing output.
    """
    from unfringe.api import files, observing
    from unfringe.io.files import check_writable, protect_inputs

    protect_inputs([output], [sky, Path(coverage)])
    check_writable(output, overwrite)
    data = observing.simulate(
        sky,
        coverage,
        isnr=isnr,
        seed=seed,
        pixel=pixel,
        hours=hours,
        steps=steps,
        frequency=frequency,
        channels=channels,
        target=target,
        flaws=flaws,
        stokes=stokes,
        feeds=feeds,
        telescope=telescope,
        pointings=pointings,
        frame=frame,
        date=date,
    )
    files.write(data, output, overwrite=overwrite, oifits_version=oifits_version)
    say(" ".join((*data.observation.notes, f"Wrote {len(data):,} measurements to {output}")))
