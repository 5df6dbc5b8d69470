"""What three well-known shortcuts would gain on the skies of wsclean_race.py."""

from functools import cache, partial

import numpy as np
from common import OUT, main, timed
from scipy.ndimage import maximum_filter, zoom
from threadpoolctl import threadpool_limits
from wsclean_race import LARGE, observe

import unfringe
from unfringe.api.scoring import snr_db
from unfringe.methods.radio.calibration.updates import Mender
from unfringe.methods.radio.data.summary import summarise
from unfringe.methods.radio.deconvolution.admm import AdmmCycle
from unfringe.methods.radio.major_cycle import MajorCycle
from unfringe.methods.radio.pipeline import data_term
from unfringe.methods.radio.sky.model import SkyModel
from unfringe.methods.radio.sky.seeding import plain_points
from unfringe.methods.run import run
from unfringe.methods.table import RECIPES
from unfringe.model.job import Job
from unfringe.model.resources import cores
from unfringe.model.result import Beam
from unfringe.model.units import ARCSEC
from unfringe.model.visibilities import as_stream, in_memory
from unfringe.operators.beam import restore, restore_sources
from unfringe.simulation import coverages
from unfringe.simulation.flaws import TrueSky

#: The sky and the array of the large race, at a quarter of its pixels and its data.
MEDIUM, TILE = ("off-grid", "galaxy", 250, 1, 1024, 445, 16), 128


@cache
def observation() -> tuple[TrueSky, unfringe.Visibilities]:
    """That sky, and its visibilities."""
    truth = observe(OUT / "race.ms", *MEDIUM)[0]
    return truth, in_memory(unfringe.read(OUT / "race.ms"))


def solve(
    data: unfringe.Visibilities,
    grid: unfringe.Grid,
    start: np.ndarray | None = None,
    rounds: range = range(7),
) -> SkyModel:
    """These rounds of the dense solver. One that ends early is not solved to the tolerance."""
    job, stream = Job(threads=cores()), as_stream(data)
    mender = Mender(term := data_term(stream, summarise(stream, job), grid, job))
    minor = AdmmCycle(term, RECIPES["sara"], True, job.threads, start)
    minor.sources = plain_points(term, term.unfitted)
    found = None if start is None else mender.residuals(mender.sky(minor.current, minor.sources))
    cycle = MajorCycle(minor, mender, 7, found)
    if rounds.start:
        cycle.course.round = rounds.start
        minor.renew(rounds.start)
    if rounds.stop == 7:
        run(cycle, job, "imaging")
    while cycle.course.round < rounds.stop and not cycle.course.finished:
        cycle.step()
    return cycle.sky


@cache
def plain() -> tuple[SkyModel, float]:
    """The usual solve, and its time."""
    truth, data = observation()
    return timed(partial(solve, data, truth.grid))


def coarse_first() -> None:
    """The first rounds on pixels twice as wide, with the baselines that those can hold."""
    truth, data = observation()
    grid, beam = truth.grid, Beam(5 * truth.grid.pixel, 5 * truth.grid.pixel, 0)
    half = unfringe.Grid((grid.shape[0] // 2, grid.shape[1] // 2), 2 * grid.pixel)

    def both(turn: int) -> SkyModel:
        short = data.take(np.hypot(data.u, data.v) * half.pixel < 0.4)
        coarse = solve(short, half, rounds=range(turn)).extended
        fine = zoom(coarse, (2 * len(coarse) - 1) / len(coarse), order=3) / 4
        return solve(data, grid, np.pad(fine, (0, 1)), range(turn, 7))

    for turn in (0, 2, 4):
        sky, seconds = timed(partial(both, turn)) if turn else plain()
        model = restore(sky.extended, grid, beam) + restore_sources(sky.sources, grid, beam)
        print(
            f"{turn} coarse rounds: {snr_db(model, truth.in_beam(beam)):.1f} dB, "
            f"{len(sky.sources)} sources, {seconds / plain()[1]:.2f} times the time",
            flush=True,
        )


def empty_tiles() -> None:
    """The tiles that hold no extended emission, and those whose neighbours hold none either.

    Only the second could be skipped, as a Db8 wavelet of the fourth level spans 226 pixels.
    """
    image = plain()[0].extended
    lit = image.reshape(len(image) // TILE, TILE, -1, TILE).any(axis=(1, 3))
    print(f"{np.mean(~lit):.0%} are empty, {np.mean(~maximum_filter(lit, 3)):.0%} far from any")


def averaging() -> None:
    """The data of the large race that are left if each baseline is averaged as far as it may be."""
    size, steps, channels = LARGE[4:]
    frequencies, corner = np.linspace(1.1e9, 1.9e9, channels), size * 0.75 * ARCSEC / 2**0.5
    plan = coverages.tracks(
        coverages.y_array(8000), frequencies[-1:], 8, steps, coverages.DEFAULT_CENTRE
    )
    uv = plan.take(np.lexsort((plan.time, *plan.stations.T)))
    uv = (uv.u + 1j * uv.v).reshape(-1, steps)
    moves = (
        np.abs(np.diff(uv)).mean(axis=1),
        np.abs(uv).mean(axis=1) * (1 - frequencies[-2] / frequencies[-1]),
    )
    for loss in (1e-2, 1e-3, 1e-4):
        # A mean over Δu loses (πΔu·l)²/6 of a source at l; time and frequency may each take half.
        span = (3 * loss) ** 0.5 / (np.pi * corner)
        times, bands = (np.maximum(span // move, 1) for move in moves)
        print(f"a loss of {loss:.2%} in the corner leaves {np.mean(1 / (times * bands)):.0%}")


if __name__ == "__main__":
    with threadpool_limits(1):
        main(coarse_first=coarse_first, empty_tiles=empty_tiles, averaging=averaging)
