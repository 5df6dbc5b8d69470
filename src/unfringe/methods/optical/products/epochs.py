"""Tables of what was measured on each night, and of an orbit's track."""

from collections.abc import Sequence

import numpy as np

from unfringe.methods.optical.products.findings import findings
from unfringe.methods.optical.search.companions import THRESHOLD
from unfringe.methods.optical.search.epochs import Night
from unfringe.methods.optical.search.orbits import orbit_of
from unfringe.methods.optical.sky.parametric import Fit, ParametricModel
from unfringe.model.job import Job
from unfringe.model.result import Table
from unfringe.model.units import MAS
from unfringe.operators.kepler import Orbit

_MEASURED = ("east_mas", "north_mas", "flux_ratio", "separation_mas", "position_angle_deg")
#: Errors from a covariance hold only while they are a small part of the period and the axis.
_LINEAR = 0.15
_TRACK_POINTS = 361


def _table(rows: list[dict[str, float]]) -> Table:
    names = dict.fromkeys(name for row in rows for name in row)
    return {name: np.array([row.get(name, 0.0) for row in rows]) for name in names}


def _ellipse(k: int, scatters: Sequence[Sequence[ParametricModel]]) -> dict[str, float]:
    """The 1σ error ellipse of source k, from the set of models that scatters it most."""
    places = ([(m.sources[k].east, m.sources[k].north) for m in some] for some in scatters)
    variances, axes = np.linalg.eigh(
        max((np.cov(one, rowvar=False) for one in places), key=np.trace)
    )
    minor, major = np.sqrt(np.maximum(variances, 0)) / MAS
    angle = np.degrees(np.arctan2(*axes[:, 1])) % 180
    return {"error_major_mas": major, "error_minor_mas": minor, "error_angle_deg": angle}


def astrometry(
    model: ParametricModel, nights: Sequence[Night], scatters: Sequence[Sequence[ParametricModel]]
) -> Table:
    """The companion's place and flux on each night, with their errors."""
    places, rows = [k for k, one in enumerate(model.sources) if one.span], []
    for night, k in zip(nights, places, strict=True):
        others = [[one.on(night.date) for one in some] for some in scatters]
        found = findings(model.on(night.date), others)[1]
        names = [name + end for name in _MEASURED for end in ("", "_error")]
        row = {"mjd": night.date} | {name: found.get(name, 0.0) for name in names}
        significance = night.found.significance if night.found else 0.0
        rows.append(row | _ellipse(k, scatters) | {"significance": significance})
    return _table(rows)


def shape_table(shapes: Sequence[tuple[Night, Fit]]) -> Table:
    """The parameters of each night's own fit, with their errors."""
    generator = np.random.default_rng(0)
    return _table(
        [
            {"mjd": night.date} | findings(fit.parametric, [fit.draws(200, generator)])[1]
            for night, fit in shapes
        ]
    )


def orbit_track(fit: Fit, epochs: Table) -> dict[str, Table]:
    """The nights' table with the orbit's own places, and one whole turn from periastron."""
    orbit = orbit_of(fit)
    anomaly = np.linspace(0, 2 * np.pi, _TRACK_POINTS)
    turns = (anomaly - orbit.eccentricity * np.sin(anomaly)) / (2 * np.pi)
    dates = orbit.passage + orbit.period * turns
    (east, north), (at_east, at_north) = (
        np.divide(orbit.place(t), MAS) for t in (dates, epochs["mjd"])
    )
    return {
        "epochs": epochs | {"orbit_east_mas": at_east, "orbit_north_mas": at_north},
        "orbit": {"mjd": dates, "east_mas": east, "north_mas": north},
    }


def warn_of_nights(nights: Sequence[Night], job: Job) -> None:
    """Name the nights whose place is in doubt."""
    found = [(f"{night.date:.2f}", night.found) for night in nights if night.found]
    if faint := [date for date, one in found if one.significance < THRESHOLD]:
        job.warn(
            "no_companion",
            f"The companion is not detected on MJD {', '.join(faint)}; its place there may be "
            "that of the noise.",
        )
    if twice := [date for date, one in found if one.rival and date not in faint]:
        job.warn(
            "ambiguous_companion",
            f"On MJD {', '.join(twice)} the companion fits nearly as well in another place. "
            "--bounds or --model orbit would decide.",
        )


def warn_of_orbit(
    fit: Fit, nightly: Fit, rival: Orbit | None, draws: Sequence[ParametricModel], job: Job
) -> None:
    """Say so if the places do not lie on the orbit, or do not fix it."""
    orbit = orbit_of(fit)
    if nightly.earns(fit):
        job.warn(
            "poor_orbit",
            "The nights' own places or fluxes fit clearly better than the orbit does. One night "
            "may be wrong, the wavelength scales may differ, or there may be a third star.",
        )
    scattered = np.array([next(one.orbit for one in m.sources if one.orbit) for m in draws])
    errors = Orbit(*scattered.std(axis=0))
    if rival:
        job.warn(
            "ambiguous_orbit",
            f"A period of {rival.period:.5g} days fits as well as {orbit.period:.5g}. Add nights, "
            "or give --bounds period_days=LOW:HIGH.",
        )
    elif max(errors.period / orbit.period, errors.axis / orbit.axis) > _LINEAR:
        job.warn(
            "ambiguous_orbit",
            "The nights cover too little of the orbit to fix it, and the errors of its elements "
            "are rough. Add nights, or --fix what is known.",
        )
