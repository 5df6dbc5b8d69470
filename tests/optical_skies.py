"""Optical data of analytic skies, by formulas that share no code with the package."""

from dataclasses import replace

import numpy as np
from reference import MAS
from scipy.special import j0

from unfringe.simulation import coverages

VLTI = np.array([[0, 0, 0], [30, -65, 0], [106, 40, 0], [-20, 70, 0.0]])
WAVES = np.linspace(1.52e-6, 1.76e-6, 6)
BAND = 0.03


def radial(brightness, radius):
    """The visibility of a round source, by the midpoint rule. Angles are in mas."""
    r = (np.arange(400) + 0.5) / 400 * radius
    weights = brightness(r) * r / (brightness(r) * r).sum()
    lengths = np.linspace(0, 1.2e8, 2000)
    table = j0(2 * np.pi * MAS * np.outer(lengths, r)) @ weights
    return lambda u, v, wave=None: np.interp(np.hypot(u, v), lengths, table)


def disc(diameter, exponent=0):
    return radial(lambda r: (1 - (2 * r / diameter) ** 2) ** (exponent / 2), diameter / 2)


def point(u, v, east, north):
    return np.exp(-2j * np.pi * MAS * (u * east + v * north))


def binary(flux, east, north, diameter=1.0):
    star = disc(diameter)
    return lambda u, v, wave: (1 - flux) * star(u, v) + flux * point(u, v, east, north)


def night(sky, seed=0, smear=True, steps=8, errors=(0.01, 0.5), waves=WAVES, calibration=0.0):
    """V² and closure phases of sky(u, v, wavelength) with four telescopes.

    `calibration` is an error that each spectrum shares, in units of the stated errors.
    """
    rng, parts = np.random.default_rng(seed), {}
    plan = coverages.optical_tracks(VLTI, waves, 6, steps, coverages.DEFAULT_CENTRE)
    for kind, one in plan.observables.items():
        factors = 1 + smear * BAND * (np.arange(15) - 7) / 15
        legs = np.mean([sky(one.u * f, one.v * f, one.wavelength[:, None]) for f in factors], 0)
        clean = np.abs(legs[:, 0]) ** 2 if kind == "vis2" else np.angle(legs.prod(axis=1))
        sigma = np.full(len(one), errors[0] if kind == "vis2" else np.radians(errors[1]))
        if kind == "t3phi":  # a faint fringe has a poor phase
            sigma = np.clip(errors[0] / 3 / np.abs(legs).min(axis=1), sigma, 1)
        shared = calibration * rng.normal(size=one.record.max() + 1)[one.record]
        value = clean + sigma * (rng.normal(size=len(one)) + shared)
        parts[kind] = replace(one, value=value, sigma=sigma, band=np.array([BAND]))
    return replace(plan, observables=parts)
