"""Whole observations, drawn at random: a coverage, a sky, a field, noise and perhaps a flaw."""

from dataclasses import dataclass, replace

import numpy as np
from common import public

from unfringe import Grid, Visibilities
from unfringe.simulation import coverages
from validation.skies import SKIES, Random, TrueSky, blobs, log_uniform

FLAWS = ("stations", "baselines", "hanning", "weights", "interference", "outside")
#: How many of the seeds also give a draw with several flaws.
SEVERAL = 24
#: The most visibilities in a draw, which keeps the suite quick.
_MOST = 30_000
#: The side of a table's image, and its pixel in radians.
_SIDE, _PIXEL = 128, 1e-6


@dataclass(frozen=True)
class Draw:
    """One observation and its truth.

    Attributes:
        families: Its kind of sky, coverage, field, flaw and signal.
        clean: The visibilities of `sky` alone.
        grid, beam: Where images are compared, and the covariance of the beam that they are put in.
        noise: The thermal noise of a point source's flux.
        options: The grid, unless that is left to the program.
    """

    families: dict[str, str]
    data: Visibilities
    sky: TrueSky
    clean: np.ndarray
    grid: Grid
    beam: np.ndarray
    noise: float
    options: dict[str, object]


def complex_noise(random: Random, *shape: int) -> np.ndarray:
    return random.standard_normal((*shape, 2)) @ [1, 1j]


def random_array(random: Random, channels: int) -> tuple[str, Visibilities]:
    count, layout = round(log_uniform(random, 5, 50.4)), random.integers(3)
    turn = np.exp(2j * np.pi * random.random(count))
    arms = np.exp(2j * np.pi * (np.arange(count) % 3 / 3 + 0.02 * random.random(count)))
    place = (
        0.4 * complex_noise(random, count),
        arms * ((np.arange(count) + 1) / count) ** 1.7,
        turn * log_uniform(random, 0.04, 1, count),
    )[layout]
    antennas = 500 * np.stack([place.real, place.imag, np.zeros(count)], axis=1)
    length = str(random.choice(["snapshot", "track", "track"]))
    hours = random.uniform(0.05, 0.4) if length == "snapshot" else random.uniform(2, 10)
    room = _MOST // (channels * count * (count - 1) // 2)
    steps = int(np.clip(random.integers(6, 20) if length == "snapshot" else 20 * hours, 1, room))
    frequencies = random.choice([43e9, 100e9, 230e9]) * (1 + 3e-4 * np.arange(channels))
    centre = 1.0, np.radians(random.uniform(15, 80))
    size = "5-9" if count < 10 else "10-24" if count < 25 else "25-50"
    return f"{size} {length}", coverages.tracks(antennas, frequencies, hours, steps, centre)


def paper_coverage(name: str) -> np.ndarray:
    """Rows of u and v, in radians a pixel."""
    return np.loadtxt(public(f"radio/{name}.vis"), delimiter=",", usecols=(1, 2))


def _table(random: Random) -> tuple[str, Visibilities]:
    """Some of the points of a coverage of Carrillo et al. (2014)."""
    count = int(log_uniform(random, 0.05, 2) * _SIDE**2)
    name = "cont_sim2" if count < 6000 else "cont_sim8" if count < 26_000 else "cont_sim12"
    rows = random.permutation(paper_coverage(name))[:count]
    u, v = rows.T / (2 * np.pi * _PIXEL)
    return "table", Visibilities(u, v, np.zeros(len(u)), w=np.zeros(len(u)))


def slow_errors(random: Random, data: Visibilities, owners: np.ndarray) -> np.ndarray:
    """Complex errors of unit deviation in each part, one for each owner, that last hours."""
    hours, total = 24 * (data.time - data.time.min()), 0
    for period in (np.inf, 5, 2):
        size = complex_noise(random, owners.max() + 1) / 3**0.5
        phase = 2 * np.pi * (random.random(len(size))[owners].T + hours / period).T
        total = total + size[owners] * np.exp(1j * phase)
    return total


def _observe(flaws: list[str], data: Visibilities, sigma: float, random: Random) -> Visibilities:
    """Add the noise, and those of the flaws that are the instrument's."""
    values, errors, stated = data.values, sigma * complex_noise(random, len(data)), sigma
    if "stations" in flaws:
        slow = slow_errors(random, data, data.stations) * random.uniform(0.3, 1.5)
        gains = np.exp(0.04 * slow.real + 0.25j * slow.imag)
        values = values * gains[:, 0] * gains[:, 1].conj()
    if "baselines" in flaws:
        owners = np.unique(data.stations @ [1000, 1], return_inverse=True)[1]
        values = values * (1 + random.uniform(0.02, 0.07) * slow_errors(random, data, owners))
    if "hanning" in flaws:
        channels = len(np.unique(data.frequency))
        raw = complex_noise(random, len(data) // channels, channels + 2)
        errors = sigma * (raw[:, :-2] + 2 * raw[:, 1:-1] + raw[:, 2:]).ravel() / 4
        stated = sigma * 0.375**0.5
    if "weights" in flaws:
        stated *= log_uniform(random, 0.01, 100)
        if data.stations is not None:
            errors *= random.lognormal(0, 0.3, data.stations.max() + 1)[data.stations].prod(axis=1)
    if "interference" in flaws:
        hit = random.random(len(data)) < random.uniform(0.002, 0.02)
        errors += hit * log_uniform(random, 10, 300) * sigma * complex_noise(random, len(data))
    return replace(data, values=values + errors, sigma=stated)


def draw(seed: int, several: bool = False) -> Draw:
    """The skies take turns. Half of the draws have one flaw; or else all have `several`."""
    random, kind = np.random.default_rng([seed, 22 + several]), list(SKIES)[seed % len(SKIES)]
    if several:
        flaws = sorted(random.choice(FLAWS, random.integers(2, 4), replace=False).tolist())
    else:
        flaws = [str(random.choice(FLAWS))] if random.random() < 0.5 else []
    if not set(flaws) & set(FLAWS[:3]) and random.random() < 0.2:
        (coverage, data), field = _table(random), "tight"
    else:
        coverage, data = random_array(
            random, 16 if "hanning" in flaws else int(random.choice([1, 4]))
        )
        field = str(random.choice(["tight", "wide", "automatic"][: 2 + ("outside" not in flaws)]))
    lengths, uv = np.hypot(data.u, data.v), np.array([data.u, data.v])
    beam = np.linalg.inv(4 * np.pi**2 * uv @ uv.T / len(data))
    if coverage == "table":
        grid, radius = Grid((_SIDE, _SIDE), _PIXEL), _PIXEL * _SIDE * random.uniform(0.15, 0.42)
    else:
        # From two fringes across to thirty, but not far beyond what the short baselines see.
        pixel, widest = 1 / (3.5 * lengths.max()), 0.4 / np.quantile(lengths, 0.002)
        radius = min(3.5 * pixel * log_uniform(random, 1.5, 15), widest)
        side = max(32 * int(np.ceil(2.6 * radius / pixel / 32)), 64)
        grid = Grid((min(3 * side, 384) if field == "wide" else side,) * 2, pixel)
    shift = random.uniform(-1, 1, 2) * (grid.field / 5 if field == "wide" else radius / 10)
    sky = SKIES[kind](random).moved(radius * np.eye(2), shift)
    sky = replace(sky, flux=sky.flux / (np.abs(sky.flux).sum() or 1))
    clean = values = sky.visibilities(data.u, data.v, data.w)
    peak, snr = np.abs(sky.in_beam(grid, beam)).max() or 1.0, log_uniform(random, 5, 1e5)
    if "outside" in flaws:
        turn = np.exp(2j * np.pi * random.random())
        place = grid.field * random.uniform(0.65, 1.3) * turn / max(abs(turn.real), abs(turn.imag))
        width = random.choice([0, 3 * grid.pixel])
        other = blobs(peak * log_uniform(random, 0.3, 5), place, width)
        values = values + other.visibilities(data.u, data.v, data.w)
    data = _observe(flaws, replace(data, values=values), peak / snr * len(data) ** 0.5, random)
    signal = "5-30" if snr < 30 else "30-1000" if snr < 1000 else "1000-1e5"
    flaw = " + ".join(flaws) or "none"
    families = {"sky": kind, "coverage": coverage, "field": field, "flaw": flaw, "SNR": signal}
    options = {} if field == "automatic" else {"size": grid.shape[0], "pixel": f"{grid.pixel}rad"}
    return Draw(families, data, sky, clean, grid, beam, peak / snr, options)
