"""Real VLBA observations beside WSClean: flux, the χ² of data left out, and seconds."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from common import OUT, UNFRINGE, command, main, public, wsclean

import unfringe
from unfringe.api.scoring import snr_db
from unfringe.model.units import ARCSEC
from unfringe.model.visibilities import Visibilities
from unfringe.operators.resample import align
from unfringe.simulation.flaws import station_errors

FILES = ("3C111_U.uvf", "M87_vlba.uvfits", "J1033+6051.uvfits", "3C279APR13.UVP")
_DEEP = "-multiscale-scales 0,4,8,16 -mgain 0.5 -auto-threshold 0.3 -reorder"
SETTINGS = (f"-weight uniform {_DEEP}", f"-weight briggs 0 {_DEEP}")


def split(data: Visibilities, seed: int) -> tuple[Visibilities, Visibilities]:
    """Nine tenths and a tenth, in blocks of one baseline and 20 minutes."""
    period = ((data.time - data.time.min()) * 72).astype(int)
    blocks = np.unique(data.stations @ [10**7, 10**4] + period, return_inverse=True)[1]
    out = (np.random.default_rng(seed).random(blocks.max() + 1) < 0.1)[blocks]
    return data.take(~out), data.take(out)


def chi2(model: Path, data: Visibilities) -> float:
    """Per datum, against the errors that the file states."""
    residual = data.values - unfringe.predict(model, data).values
    return float(np.mean(data.weight * np.abs(residual) ** 2) / 2)


def left_out() -> None:
    """Both image the same nine tenths on our grid; WSClean's better setting counts."""
    for name in FILES:
        path, image = public(f"radio/{name}"), OUT / "real.fits"
        run = command(*UNFRINGE, "image", path, "-o", OUT / f"{name[:5]}.fits", "--overwrite")
        whole = unfringe.read_result(OUT / f"{name[:5]}.fits")
        print(
            f"{name}: {whole.image.sum():.3f} Jy, its own left-out χ² "
            f"{whole.parameters['left_out_chi2']:.3f}, {whole!r}, {run.seconds:.1f} s",
            flush=True,
        )
        for seed in (0, 1):
            train, test = split(unfringe.read(path), seed)
            unfringe.write(train, OUT / "real.ms", overwrite=True)
            result = unfringe.image(train)
            unfringe.write(result, image, overwrite=True)
            theirs = []
            for options in SETTINGS:
                size, pixel = result.grid.shape[0], result.grid.pixel / ARCSEC
                clean = wsclean(OUT / "real.ms", OUT / "real", size, pixel, options)
                model = OUT / "real-model.fits"
                flux = unfringe.predict(model, replace(test, u=0 * test.u, v=0 * test.v, w=None))
                theirs.append((chi2(model, test), flux.values[0].real, clean.seconds))
            print(
                f"  split {seed}: ours χ² {chi2(image, test):.3f}, {result.image.sum():.3f} Jy; "
                "WSClean χ² {:.3f}, {:.3f} Jy, {:.1f} s".format(*min(theirs)),
                flush=True,
            )


def gains() -> None:
    """Known station errors are put into the files; the restored models are compared, aligned."""
    for name in FILES:
        data = unfringe.read(public(f"radio/{name}"))
        wanted = unfringe.image(data)
        beam = ",".join(f"{angle}rad" for angle in wanted.beam)
        errors = station_errors(data, np.random.default_rng(0), 0.05, np.radians(20))
        spoiled = replace(data, values=data.values * errors)
        truth = wanted.maps["restored"] - wanted.maps["residual"]
        for self_cal in ("auto", "off"):
            result = unfringe.image(spoiled, beam=beam, self_cal=self_cal)
            model = align(result.maps["restored"] - result.maps["residual"], truth)
            print(
                f"{name}, --self-cal {self_cal}: {snr_db(model, truth):.1f} dB, flux "
                f"{result.image.sum() / wanted.image.sum():.3f}, χ² {result.chi2['vis']:.3g} "
                f"against {wanted.chi2['vis']:.3g}, {result.seconds:.1f} s",
                flush=True,
            )


if __name__ == "__main__":
    main(left_out=left_out, gains=gains)
