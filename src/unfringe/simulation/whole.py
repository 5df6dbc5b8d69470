"""Radio observations beyond Stokes I of one field: polarisation, mosaics and moving frames."""

from collections.abc import Callable, Collection
from dataclasses import replace
from functools import partial

import numpy as np

from unfringe.methods.radio.measurement.dishes import required_pattern
from unfringe.model.doppler import doppler_factor
from unfringe.model.errors import UnfringeError
from unfringe.model.grid import Grid
from unfringe.model.observation import Observation
from unfringe.model.pointing import sky_axes, turn_between
from unfringe.model.resources import cores
from unfringe.model.sky import Sky
from unfringe.model.types import Array
from unfringe.model.visibilities import Visibilities
from unfringe.simulation.observe import add_noise, measured, observe_radio, sky_visibilities

#: The instrument and the diameter of its dishes, by the name that a user gives.
TELESCOPES = {
    "vla": ("VLA", 25.0),
    "alma": ("ALMA", 12.0),
    "aca": ("ALMA", 7.0),
    "atca": ("ATCA", 22.0),
    "meerkat": ("MeerKAT", 13.5),
}
FEEDS = {"circular": ("RR", "LL", "RL", "LR"), "linear": ("XX", "YY", "XY", "YX")}
_SIDEREAL_DAY = 0.99726956633


def _hexagonal(seen: Observation, frequency: float, count: int) -> list[tuple[float, float]]:
    """The `count` pointings nearest the centre, on a lattice with a step of half a beam's width."""
    assert seen.centre is not None
    pattern, side = required_pattern(seen, frequency), int(count**0.5) + 1
    radii = np.linspace(0, pattern.reach / frequency, 1000)
    step = radii[np.argmax(pattern.at(radii, frequency) < 0.5)]
    lattice = np.add.outer(
        *np.outer([1, np.exp(1j * np.pi / 3)], np.arange(-side, side + 1))
    ).ravel()
    places = step * lattice[np.lexsort((np.angle(lattice), np.abs(lattice).round(6)))[1:count]]
    x, y, z = sky_axes(seen.centre).T @ [places.real, places.imag, np.sqrt(1 - np.abs(places) ** 2)]
    others = zip((np.arctan2(y, x) % (2 * np.pi)).tolist(), np.arcsin(z).tolist(), strict=True)
    return [seen.centre, *others]


def _through_dish(
    centre: tuple[float, float], sky: Sky, where: Visibilities, threads: int
) -> Array:
    """Those of a sky about `centre`, through the beam of the data's dishes."""
    seen = where.observation
    assert sky.pixel and seen.centre and where.frequency is not None
    pattern = required_pattern(seen, float(where.frequency.mean()))
    grid, turn = Grid(sky.image.shape[-2:], sky.pixel), turn_between(seen.centre, centre)
    u, v, w = turn @ [where.u, where.v, 0 * where.u if where.w is None else where.w]
    turned, values = replace(where, u=u, v=v, w=w), np.zeros(len(where), complex)
    east, north, _ = turn_between(seen.pointed, centre)[:, 2]
    radius = np.hypot(grid.east - east, grid.north[:, None] - north)
    if sky.image.ndim == 3 and sky.wavelengths is None:
        raise UnfringeError(f"{sky.name}: a cube seen through a beam needs a FREQ axis; add one")
    for frequency in np.unique(where.frequency):
        rows = where.frequency == frequency
        apparent = replace(sky, image=sky.image * pattern.at(radius, frequency))
        values[rows] = sky_visibilities(apparent, turned.take(rows), threads)
    return values * np.exp(2j * np.pi * ((turn[:, 2] - [0, 0, 1]) @ [u, v, w]))


def _with_polarisation(
    data: Visibilities, clean: dict[str, Array], feeds: str, generator: np.random.Generator | None
) -> Visibilities:
    """Stokes I with these further parameters, which get its noise if there is a generator."""
    assert data.sigma is not None
    values = np.stack([clean.get(name, 0 * data.values) for name in "QUV"], axis=1)
    values = add_noise(values, data.sigma[:, None], generator) if generator else values
    seen = replace(data.observation, stokes="I" + "".join(clean), correlations=FEEDS[feeds])
    return replace(data, polarised=values, polarised_weight=data.weight[:, None], observation=seen)


def observe_fields(
    skies: dict[str, Sky],
    coverage: Visibilities,
    pointings: int,
    feeds: str,
    isnr: float | None,
    generator: np.random.Generator,
    flaws: Collection[str],
) -> list[Visibilities]:
    """The data of each pointing, all with the noise of the first; with none, one with no beam.

    Args:
        skies: By Stokes parameter.
    """
    seen, threads, fields = coverage.observation, cores(), []
    if not pointings:
        see: Callable[[Sky, Visibilities, int], Array] = sky_visibilities
        fields.append(observe_radio(skies["I"], coverage, isnr, generator, threads, flaws))
    else:
        assert seen.centre is not None
        see, level = partial(_through_dish, seen.centre), isnr
        top = 0.0 if coverage.frequency is None else float(coverage.frequency.max())
        for centre in _hexagonal(seen, top, pointings):
            where = replace(coverage, observation=replace(seen, centre=centre))
            fields.append(measured(see(skies["I"], where, threads), where, level, generator))
            if isnr != np.inf:
                coverage, level = fields[0], None
    for index, data in enumerate(fields if len(skies) > 1 else ()):
        clean = {name: see(sky, data, threads) for name, sky in skies.items() if name != "I"}
        fields[index] = _with_polarisation(
            data, clean, feeds, None if isnr == np.inf else generator
        )
    return fields


def at_the_telescope(data: Visibilities, frame: str | None, date: float | None) -> Visibilities:
    """The track on the sidereal day nearest this date, with its channels taken from `frame` to
    the telescope's own as they are in the middle of the track.
    """
    if data.time is None or data.frequency is None or data.observation.centre is None:
        raise UnfringeError("--frame and --date need a coverage with times, as 'vla' has")
    days = 0 if date is None else round((date - data.time.mean()) / _SIDEREAL_DAY)
    time = data.time + days * _SIDEREAL_DAY
    if frame is None:
        return replace(data, time=time, observation=replace(data.observation, start=None))
    seen = replace(data.observation, spectral_frame="TOPOCENT", windows=(), start=None)
    frequency = data.frequency / doppler_factor(seen, frame, np.array([time.mean()]))
    return replace(data, time=time, frequency=frequency, observation=seen)
