"""Optical data of analytic skies, by formulas that share no code with the package."""

from dataclasses import replace

import numpy as np
from reference import MAS
from scipy.optimize import brentq
from scipy.special import j0

from unfringe.model.optical import merge_optical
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


def nights(sky_on, days, **options):
    """A night of sky_on(day) on each of these days after the first."""
    parts = []
    for seed, day in enumerate(days, 100 * options.pop("seed", 0)):
        data = night(sky_on(day), seed, **options)
        moved = {
            k: replace(one, time=0 * one.time + 60_000 + day) for k, one in data.observables.items()
        }
        parts.append(replace(data, observables=moved))
    return merge_optical(parts)


def kepler(day, period, eccentricity, passage, axis, inclination, node, argument):
    """East and north by the textbook's true anomaly. Angles are in degrees."""
    mean = 2 * np.pi * ((day - passage) / period % 1)
    anomaly = brentq(lambda e: e - eccentricity * np.sin(e) - mean, -1, 7)
    true = 2 * np.arctan(np.sqrt((1 + eccentricity) / (1 - eccentricity)) * np.tan(anomaly / 2))
    radius, along = axis * (1 - eccentricity * np.cos(anomaly)), true + np.radians(argument)
    node, squash = np.radians(node), np.cos(np.radians(inclination))
    north = np.cos(along) * np.cos(node) - np.sin(along) * np.sin(node) * squash
    return radius * (
        np.cos(along) * np.sin(node) + np.sin(along) * np.cos(node) * squash
    ), radius * north


def with_phases(data, sky, rng, sigma=0.005, kind="visdphi", sign=1):
    """With a phase on every baseline. Differential ones have lost an offset and a delay."""
    one = data.observables["vis2"]
    phase = sign * np.angle(sky(one.u, one.v, one.wavelength[:, None]))[:, 0]
    phase += rng.normal(0, sigma, len(one))
    if kind == "visdphi":
        offset, delay = rng.uniform(-3, 3, (2, one.record.max() + 1))[:, one.record]
        phase += offset + delay * 3e-6 / one.wavelength
    phases = replace(one, value=np.angle(np.exp(1j * phase)), sigma=0 * phase + sigma)
    return replace(
        data, observables=data.observables | {kind: phases}, phase_referenced=kind == "visphi"
    )
