"""The built-in primary beams beside CASA's and katbeam's. See docs/mosaics.md.

    python benchmarks/beams.py [casa] [katbeam]

CASA_PYTHON names a Python that has casatasks; katbeam must be importable. Each line has the peer's
gain where ours is 0.5 and 0.2.
"""

from contextlib import chdir
from dataclasses import replace
from tempfile import TemporaryDirectory

import numpy as np
from alma import casa
from common import main

import unfringe
from unfringe.methods.radio.measurement.dishes import required_pattern
from unfringe.model.observation import Observation
from unfringe.model.units import ARCSEC
from unfringe.simulation import coverages

#: The telescope, its dish in metres, and frequencies in GHz.
IN_CASA = [
    ("EVLA", 25, (0.35, 1.1, 1.42, 1.8, 2.3, 3.0, 3.7, 4.9, 6.0, 7.0, 9.0, 15, 22, 33, 43)),
    ("VLA", 25, (1.42, 4.9)),
    ("ATCA", 22, (1.4, 2.1, 2.8, 5.5, 9.0, 20, 95)),
    ("SMA", 6, (230,)),
    ("ALMA", 12, (230,)),
    ("ACA", 7, (230,)),
]
LEVELS = np.array([0.5, 0.2])


def radii(telescope: str, dish: float, ghz: float) -> np.ndarray:
    """Where our beam falls to each of the levels, in radians."""
    pattern = required_pattern(Observation(instrument=telescope, dish=dish), ghz * 1e9)
    radius = np.linspace(0, pattern.reach / ghz / 1e9, 2000)
    return np.interp(-LEVELS, -pattern.at(radius, ghz * 1e9), radius)


def show(telescope: str, ghz: float, gains: np.ndarray) -> None:
    print(f"{telescope:<8}{ghz:7g} GHz   {gains[0]:.3f}  {gains[1]:.3f}", flush=True)


def beside_casa() -> None:
    cases = [(name, dish, ghz) for name, dish, some in IN_CASA for ghz in some]
    pixels, words = [radii(*case)[0] / 25 for case in cases], []
    with TemporaryDirectory() as folder, chdir(folder):
        for number, (name, dish, ghz) in enumerate(cases):
            where = coverages.tracks(
                coverages.y_array(5.0), np.array([ghz * 1e9]), 1, 1, coverages.DEFAULT_CENTRE
            )
            seen = replace(where.observation, instrument=name, dish=dish)
            unfringe.write(replace(where, sigma=1.0, observation=seen), f"{number}.ms")
            words.append(f"{number}.ms,{pixels[number] / ARCSEC}arcsec")
        found = casa("beams", *words).values()
    for case, pixel, cut in zip(cases, pixels, found, strict=True):
        show(case[0], case[2], np.interp(radii(*case) / pixel, range(len(cut)), cut))


def beside_katbeam() -> None:
    """Its beam is not round, so the mean round a circle is taken."""
    from katbeam import JimBeam

    turn = np.exp(2j * np.pi * np.arange(36) / 36)
    for band, some in (("UHF", (0.58, 0.7, 0.82)), ("L", (0.95, 1.15, 1.28, 1.42, 1.6))):
        for ghz in some:
            ring = np.degrees(radii("MeerKAT", 13.5, ghz))[:, None] * turn
            gains = JimBeam(f"MKAT-AA-{band}-JIM-2020").I(ring.real, ring.imag, ghz * 1e3)
            show("MeerKAT", ghz, gains.mean(axis=1))


if __name__ == "__main__":
    main(casa=beside_casa, katbeam=beside_katbeam)
