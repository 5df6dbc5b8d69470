"""The radio solver: speed beside the paper's, scaling, and dynamic range."""

import warnings
from dataclasses import replace
from functools import partial

import numpy as np
import pywt
from common import main, public, timed
from threadpoolctl import threadpool_limits

import unfringe
from unfringe.api.files import as_sky
from unfringe.api.scoring import snr_db
from unfringe.methods.radio.data.summary import summarise
from unfringe.methods.radio.deconvolution.admm import BLOCK, AdmmCycle
from unfringe.methods.radio.deconvolution.options import SolverOptions
from unfringe.methods.radio.deconvolution.paper import PaperSolver
from unfringe.methods.radio.major_cycle import MajorCycle
from unfringe.methods.radio.measurement.data_sum import DataSum
from unfringe.methods.radio.measurement.plan import make_plan
from unfringe.methods.radio.plane import first_sum
from unfringe.methods.radio.state import RadioState
from unfringe.methods.table import RECIPES
from unfringe.model.job import Job
from unfringe.model.types import Array
from unfringe.model.units import ARCSEC
from unfringe.model.visibilities import Visibilities, as_stream
from unfringe.simulation.skies import galaxy

warnings.filterwarnings("ignore", "Level value")

SARA = SolverOptions(RECIPES["sara"], threads=2)


class PyWaveletsFrame:
    """Dirac and Db1 to Db8 by PyWavelets."""

    def forward(self, image: Array) -> Array:
        """Analysis."""
        parts = [
            pywt.coeffs_to_array(pywt.wavedec2(image, f"db{n}", "periodization", 4))
            for n in range(1, 9)
        ]
        self.slices = parts[0][1]
        return np.array([image, *(part[0] for part in parts)]) / 3

    def adjoint(self, planes: Array) -> Array:
        """Synthesis."""
        parts = [pywt.array_to_coeffs(plane, self.slices, "wavedec2") for plane in planes[1:]]
        return (
            planes[0]
            + sum(pywt.waverec2(p, f"db{n}", "periodization") for n, p in enumerate(parts, 1))
        ) / 3


def problem_of(data: Visibilities, size: int, job: Job) -> DataSum:
    """The gridded problem, on pixels of one arcsecond."""
    stream = as_stream(data)
    return first_sum(
        make_plan(stream, summarise(stream, job), unfringe.Grid((size, size), ARCSEC), job)
    )


def speed() -> None:
    """SARA on M31: the time to reach SDMM's final SNR, less 0.1 dB, gridding included."""
    sky = as_sky(public("images/M31.fits"), "1arcsec")
    data = unfringe.simulate(sky, public("radio/cont_sim8.vis"), isnr=30)
    result, whole = timed(lambda: unfringe.image(data, size=256, pixel="1arcsec"), 3)
    print(f"tuned, whole run: {whole:.2f} s, {snr_db(result.image, sky.image):.2f} dB")
    for reduction in (1e-4, 1e-2):
        job = Job(threads=2)
        paper = PaperSolver(problem_of(data, 256, job), SARA, PyWaveletsFrame())
        paper.sdmm.reduction = reduction
        fit, theirs = timed(partial(paper.solve, job))
        goal = snr_db(fit.state.sky.extended, sky.image) - 0.1

        def until_equal(goal: float = goal) -> bool:
            term = problem_of(data, 256, Job(threads=2))
            cycle = MajorCycle(AdmmCycle(term, SARA, False), RadioState.of(term), [], 7)
            while not cycle.step().finished:
                if snr_db(cycle.minor.extended, sky.image) >= goal:
                    return True
            return False

        reached, ours = timed(until_equal, 3)
        print(
            f"SDMM, CG to {reduction:g}: {theirs:.1f} s, {len(fit.history)} iterations, "
            f"{goal + 0.1:.2f} dB; tuned "
            f"reached it: {reached}, in {ours:.2f} s ({theirs / ours:.0f} times sooner; whole "
            f"run {theirs / whole:.0f})"
        )


def per_iteration(data: Visibilities, size: int, threads: int) -> float:
    """Milliseconds for one iteration of ADMM."""
    term = problem_of(data, size, Job(threads=threads))
    minor = AdmmCycle(term, replace(SARA, threads=threads), False)
    minor.anchor(term, term.sums.dirty, term.sums.power)
    return 1e3 * timed(lambda: minor.step(rough=True), 5)[1] / BLOCK


def scaling() -> None:
    """Time for one iteration against the data and the threads."""
    sky = galaxy(256, np.random.default_rng(0), stars=0)
    for count in ("1e4", "1e5", "1e6", "1e7"):
        print(
            f"256², {count} visibilities: "
            f"{per_iteration(unfringe.simulate(sky, f'random:{count}'), 256, 2):.1f} ms"
        )
    data = unfringe.simulate(sky, "random:1e5")
    one, two = (per_iteration(data, 1024, threads) for threads in (1, 2))
    print(f"1024²: {one:.0f} ms on one thread, {two:.0f} ms on two ({one / two:.2f} times)")


def dynamic_range() -> None:
    """A 1 Jy source, with a galaxy and sources down to 10 µJy, and noise of 1 µJy a beam."""
    generator = np.random.default_rng(0)
    sky = 1e-4 * galaxy(256, generator, stars=0)
    sky[60, 200], sky[220, 30] = 1, 1e-5
    clean, sigma = (
        unfringe.simulate(sky, "vla", isnr=np.inf, steps=100, channels=4),
        1e-6 * 140_400**0.5,
    )
    noise = sigma * generator.standard_normal(2 * len(clean)).view(complex)
    result = unfringe.image(
        replace(clean, values=clean.values + noise, sigma=sigma), size=256, pixel="1arcsec"
    )
    restored, residual = result.maps["restored"], result.maps["residual"]
    print(
        f"{result!r}, {result.seconds:.1f} s; peak / residual rms "
        f"{restored.max() / residual.std():.3g}, residual / noise "
        f"{residual.std() / 1e-6:.2f}; the 10 µJy source reads {restored[220, 30] * 1e6:.1f} µJy"
    )


if __name__ == "__main__":
    with threadpool_limits(1):
        main(speed=speed, scaling=scaling, dynamic_range=dynamic_range)
