"""Polarised, mosaicked and spectral data by direct sums, for the tests and the benchmarks."""

from dataclasses import replace

import numpy as np
from astropy.coordinates import SkyCoord

from unfringe.model.celestial import direction_cosines
from unfringe.simulation import coverages

CENTRE = coverages.DEFAULT_CENTRE


def track(frequencies, steps=20, arm=2000.0, centre=CENTRE):
    return coverages.tracks(coverages.y_array(arm), np.atleast_1d(frequencies), 8, steps, centre)


def blob(where, east, north, width=0.0):
    """A round Gaussian of unit flux and this deviation."""
    depth = np.sqrt(1 - east**2 - north**2) - 1
    phase = where.u * east + where.v * north + where.w * depth
    return np.exp(-2j * np.pi * phase - 2 * (np.pi * width) ** 2 * (where.u**2 + where.v**2))


def noisy(where, clean, sigma, rng):
    noise = sigma * rng.standard_normal(2 * len(where)).view(complex)
    return replace(where, values=clean + noise, sigma=sigma)


def fill_hands(path, where, stokes, linear, sigma, rng):
    """Write the IAU's correlations of I, Q, U and V into a four-hand Measurement Set."""
    from casacore.tables import table

    i, q, u, v = np.conj(stokes)  # a Measurement Set has the other sign
    hands = (
        [i + q, u + 1j * v, u - 1j * v, i - q] if linear else [i + v, q + 1j * u, q - 1j * u, i - v]
    )
    noise = 2**0.5 * sigma * rng.standard_normal((len(where), 8)).view(complex)
    with table(str(path), readonly=False, ack=False) as main:
        shape = main.getcol("DATA").shape
        main.putcol("DATA", (np.transpose(hands) + noise).reshape(shape).astype("c8"))
        main.putcol("WEIGHT_SPECTRUM", np.full(shape, 0.5 / sigma**2, "f4"))


def vla_beam(radius, frequency):
    """AIPS's polynomial for the L band."""
    x = (np.degrees(radius) * 60 * frequency / 1e9) ** 2
    return np.maximum(1 - 1.343e-3 * x + 6.579e-7 * x**2 - 1.186e-10 * x**3, 0)


def offset(east, north):
    """The places at these direction cosines from `CENTRE`, by Astropy."""
    angle, far = np.arctan2(east, north), np.arcsin(np.hypot(east, north))
    from astropy.units import rad

    return SkyCoord(*CENTRE, unit="rad").directional_offset_by(angle * rad, far * rad)


def pointing(place, sources, frequencies, sigma, rng, steps=12, arm=500.0):
    """The VLA's data towards (east, north), of sources (east, north, flux), each summed
    about that pointing's own phase centre."""
    there = offset(*place)
    where = track(frequencies, steps, arm, (float(there.ra.rad), float(there.dec.rad)))
    east, north, flux = np.transpose(sources)
    clean = 0
    for x, y, s in zip(*direction_cosines(offset(east, north), there), flux, strict=True):
        if (gain := vla_beam(np.hypot(x, y), where.frequency)).any():
            clean = clean + s * gain * blob(where, x, y)
    seen = replace(where.observation, instrument="VLA", dish=25.0)
    return replace(noisy(where, clean, sigma, rng), observation=seen)


def cloud(east, north, flux, width):
    """A round Gaussian as points half its deviation apart."""
    x, y = np.mgrid[-3:3.1:0.5, -3:3.1:0.5].reshape(2, -1)
    share = np.exp(-(x**2 + y**2) / 2)
    return np.transpose([east + width * x, north + width * y, flux * share / share.sum()])


def hexagon(count, step):
    """East and north of the points of a hexagonal lattice that lie nearest its centre."""
    lattice = np.add.outer(np.arange(-9, 10), np.arange(-9, 10) * np.exp(1j * np.pi / 3)).ravel()
    near = step * lattice[np.argsort(np.abs(lattice).round(6), kind="stable")[:count]]
    return np.transpose([near.real, near.imag])


def write_fields(fields, path):
    """One Measurement Set with a field for each."""
    import unfringe
    from unfringe.io.radio.pointings import mosaic_of
    from unfringe.model.visibilities import as_stream

    unfringe.write(mosaic_of([as_stream(one) for one in fields]), path, overwrite=True)
