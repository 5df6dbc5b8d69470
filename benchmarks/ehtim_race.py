"""`closure` beside eht-imaging on M87: one file, one grid, and eht-imaging's own χ² as the judge.

eht-imaging pins its own dependencies: install it, with unfringe, in an environment of its own.
"""

import contextlib
import io
import time
from importlib.metadata import version
from typing import Any

import ehtim
import numpy as np
from common import public, timed
from ring import measure_ring

import unfringe

SIZE, PIXEL = 64, 3 * ehtim.RADPERUAS
PATH = str(public("radio/SR1_M87_2017_101_lo_hops_netcal_StokesI.uvfits"))


def prepared() -> Any:
    """Scan averages with 2% non-closing errors, less the baselines within one site."""
    data = ehtim.obsdata.load_uvfits(PATH)
    data.add_scans()
    return data.avg_coherent(0, scan_avg=True).flag_uvdist(uv_min=1e8).add_fractional_noise(0.02)


def misfit(data: Any, image: Any) -> list[float]:
    """χ² per datum of closure phases and of log closure amplitudes."""
    return [
        round(float(data.chisq(image, dtype=kind, ttype="direct", snrcut=cut)), 2)
        for kind, cut in (("cphase", 0), ("logcamp", 1))
    ]


def theirs(goal: float) -> list[tuple[float, list[float], float]]:
    """Rounds of imaging and blurring from a Gaussian, until the mean χ² is down to the goal."""
    began, judging, log = time.perf_counter(), 0.0, []
    data = prepared()
    micro, blank = ehtim.RADPERUAS, ehtim.image.make_square(data, SIZE, SIZE * PIXEL)
    prior = blank.add_gauss(0.6, (40 * micro, 40 * micro, 0, 0, 0))
    # A faint copy off centre breaks the symmetry, at which closure phases have no gradient.
    start = prior = prior.add_gauss(6e-4, (40 * micro, 40 * micro, 0, 40 * micro, 40 * micro))
    for boost in (1, 1, 1, 10, 10, 10, 10, 100, 100, 100):
        imager = ehtim.imager.Imager(
            data,
            start,
            prior_im=prior,
            flux=0.6,
            ttype="direct",
            maxit=100,
            norm_reg=True,
            systematic_noise=0.2,
            data_term={"amp": 0.2 * boost, "cphase": boost, "logcamp": boost},
            reg_term={"simple": 100, "tv": 1, "tv2": 1, "flux": 1e4},
        )
        imager.make_image_I(show_updates=False)
        image, paused = imager.out_last(), time.perf_counter()
        log.append(
            (
                round(paused - began - judging, 1),
                misfit(data, image),
                measure_ring(image.imarr()[::-1], 3)[0],
            )
        )
        judging += time.perf_counter() - paused
        if np.mean(log[-1][1]) <= goal:
            break
        start = image.blur_circ(data.res())
    return log


def race() -> None:
    """Both times include reading and averaging, and neither includes imports."""
    options = {"method": "closure", "size": SIZE, "pixel": f"{PIXEL}rad"}
    result, ours = timed(lambda: unfringe.image(unfringe.read(PATH), **options), 3)
    with contextlib.redirect_stdout(io.StringIO()):
        data = prepared()
        image = ehtim.image.Image(
            result.image[::-1].copy(),
            PIXEL,
            data.ra,
            data.dec,
            rf=data.rf,
            mjd=data.mjd,
            source=data.source,
        )
        goal = misfit(data, image)
        log = theirs(float(np.mean(goal)))
    print(f"unfringe: {ours:.2f} s, χ² {goal}, ring {measure_ring(result.image, 3)[0]:.1f} µas")
    print(
        f"eht-imaging {version('ehtim')} (seconds, χ², ring) by round: {log}; ratio "
        f"{log[-1][0] / ours:.1f}"
    )


if __name__ == "__main__":
    race()
