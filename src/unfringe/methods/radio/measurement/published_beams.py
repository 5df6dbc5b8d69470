"""The published forms of some arrays' primary beams, band by band.

Each form takes its numbers and then x, the radius in arcminutes times the frequency in GHz.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial.polynomial import polyval

from unfringe.model.types import Array

Numbers = tuple[float, ...]


def polynomial(numbers: Numbers, x: Array) -> Array:
    """1 + a x²/10³ + b x⁴/10⁷ + c x⁶/10¹⁰ + d x⁸/10¹³, as AIPS's task PBCOR scales it."""
    return polyval(x**2, (1, *np.multiply(numbers, (1e-3, 1e-7, 1e-10, 1e-13)[: len(numbers)])))


def inverse_polynomial(numbers: Numbers, x: Array) -> Array:
    """One over that."""
    return 1 / polynomial(numbers, x)


def cosine(numbers: Numbers, x: Array) -> Array:
    """Of a dish lit with a cosine taper (Mauch et al. 2020, equation 3), from its full width."""
    r = 1.189 * x / numbers[0]
    return (np.pi / 4 * (np.sinc(r + 0.5) + np.sinc(r - 0.5))) ** 2


def gaussian(numbers: Numbers, x: Array) -> Array:
    """From its full width at half power."""
    return 0.5 ** ((2 * x / numbers[0]) ** 2)


class Band(NamedTuple):
    """One receiver, from `low` to `high` GHz, with the numbers that were measured at some GHz."""

    low: float
    high: float
    measured: dict[float, Numbers]


class Telescope(NamedTuple):
    """Its name, the diameter of its dishes in metres, and their beam.

    Attributes:
        since: The modified Julian date from which this holds; `before` holds until then.
    """

    name: str
    dish: float
    form: Callable[[Numbers, Array], Array]
    bands: tuple[Band, ...]
    since: float = 0.0
    before: "Telescope | None" = None


def _widths(low: float, high: float, widths: dict[float, float]) -> Band:
    return Band(low, high, {frequency: (width,) for frequency, width in widths.items()})


# fmt: off
#: AIPS, task PBCOR.
_VLA = Telescope("VLA", 25, polynomial, (
    Band(0.05, 0.09, {0.074: (-0.897, 2.71, -0.242)}),
    Band(0.28, 0.36, {0.33: (-0.935, 3.23, -0.378)}),
    Band(1.0, 2.0, {1.465: (-1.343, 6.579, -1.186)}),
    Band(4.0, 6.0, {4.885: (-1.372, 6.940, -1.309)}),
    Band(7.5, 10.0, {8.435: (-1.306, 6.253, -1.100)}),
    Band(13.0, 17.0, {14.965: (-1.305, 6.155, -1.030)}),
    Band(20.0, 26.0, {22.485: (-1.417, 7.332, -1.352)}),
    Band(40.0, 50.0, {43.315: (-1.321, 6.185, -0.983)}),
))
#: Perley 2016 (EVLA Memo 195) as CASA has it, at the frequencies where its trend turns.
_EVLA = Telescope("upgraded VLA", 25, polynomial, (
    Band(0.2, 0.5, {
        0.232: (-1.137, 5.19, -1.04, 0.071), 0.296: (-1.125, 5.27, -1.14, 0.096),
        0.312: (-1.030, 4.44, -0.89, 0.068), 0.344: (-0.974, 4.09, -0.76, 0.053),
        0.382: (-1.002, 4.39, -0.88, 0.064), 0.421: (-1.154, 5.85, -1.33, 0.108),
        0.458: (-0.993, 4.67, -1.04, 0.088),
    }),
    Band(0.9, 2.03, {
        1.040: (-1.529, 8.69, -1.88), 1.168: (-1.439, 7.53, -1.45), 1.296: (-1.428, 7.62, -1.54),
        1.488: (-1.455, 7.92, -1.63), 1.680: (-1.443, 7.74, -1.57), 1.808: (-1.488, 8.38, -1.83),
        1.936: (-1.459, 7.93, -1.62), 2.000: (-1.508, 8.31, -1.68),
    }),
    Band(1.98, 4.02, {
        2.052: (-1.429, 7.52, -1.47), 2.180: (-1.389, 7.06, -1.33), 2.564: (-1.381, 6.92, -1.26),
        2.948: (-1.433, 7.46, -1.42), 3.436: (-1.521, 8.63, -1.88), 3.948: (-1.516, 8.30, -1.66),
    }),
    Band(3.97, 8.03, {
        4.052: (-1.406, 7.41, -1.48), 4.436: (-1.362, 6.95, -1.35), 5.180: (-1.353, 6.74, -1.25),
        5.820: (-1.394, 7.29, -1.45), 6.308: (-1.463, 7.94, -1.62), 7.436: (-1.498, 8.22, -1.66),
        7.948: (-1.448, 7.69, -1.51),
    }),
    Band(7.97, 12.03, {
        8.052: (-1.403, 7.21, -1.37), 9.948: (-1.409, 7.29, -1.39), 11.820: (-1.391, 6.88, -1.19),
    }),
    Band(11.97, 18.0, {
        12.052: (-1.399, 7.17, -1.34), 14.820: (-1.388, 7.06, -1.32),
        16.820: (-1.407, 7.27, -1.38), 17.564: (-1.458, 8.13, -1.70),
    }),
    Band(18.0, 26.5, {
        19.052: (-1.419, 7.56, -1.53), 21.564: (-1.442, 7.96, -1.69),
        23.308: (-1.407, 7.28, -1.39), 25.820: (-1.416, 7.42, -1.44),
    }),
    Band(26.5, 40.0, {
        28.564: (-1.455, 7.87, -1.59), 31.308: (-1.413, 7.28, -1.36), 37.152: (-1.42, 7.47, -1.44),
    }),
    Band(40.0, 50.0, {41.692: (-1.465, 7.79, -1.49), 43.052: (-1.428, 7.40, -1.38)}),
))
#: Wieringa & Kesteven (1992) up to 12 GHz, and MIRIAD above; as CASA has them.
_ATCA_HIGH = (
    Band(3.9, 11.0, {4.8: (1.08, 13.1, -11.7, 10.7), 8.64: (1.04, 8.36, -4.68, 5.50)}),
    Band(15.0, 26.0, {20.0: (0.9832, 10.81, -4.676, 6.650)}),
    Band(80.0, 120.0, {95.0: (1.271, -3.040, 14.10)}),
)
_OLD_ATCA = Telescope("ATCA before 2011", 22, inverse_polynomial, (
    Band(1.15, 1.88, {1.4: (0.899, 21.5, -22.3, 15.6)}),
    Band(2.1, 2.7, {2.4: (1.02, 9.48, -3.68, 4.88)}),
    *_ATCA_HIGH,
))
#: The 16 cm receivers, which replaced those for 20 and 13 cm, as CASA and EveryBeam have them.
_ATCA = Telescope("ATCA", 22, inverse_polynomial, (
    Band(1.05, 3.15, {
        1.332: (1.06274, 13.2342, -8.72013, 10.8020), 1.588: (0.980817, 11.7898, -7.8316, 8.66199),
        1.844: (0.953553, 9.33233, -4.26759, 5.63667), 2.1: (0.978268, 6.63231, 0.418235, 2.62297),
        2.356: (1.02424, 6.12726, 2.25733, 2.04834), 2.612: (1.05818, 5.37473, 4.22386, 1.1753),
        2.868: (1.1065, 5.11574, 5.89732, 0.813628),
    }),
    *_ATCA_HIGH,
), 55_562, _OLD_ATCA)
#: The GMRT's manual, for the feeds that it had until about 2016.
_OLD_GMRT = Telescope("GMRT before 2016", 45, polynomial, (
    Band(0.13, 0.19, {0.153: (-4.04, 76.2, -68.8, 22.03)}),
    Band(0.22, 0.25, {0.235: (-3.366, 46.159, -29.963, 7.529)}),
    Band(0.3, 0.36, {0.325: (-3.397, 47.192, -30.931, 7.803)}),
    Band(0.57, 0.66, {0.61: (-3.486, 47.749, -35.203, 10.399)}),
    Band(1.0, 1.5, {1.28: (-2.27961, 21.4611, -9.7929, 1.80153)}),
))
#: NCRA's beam-shape parameters of September 2022, bands 2 to 5, as EveryBeam has them.
_GMRT = Telescope("uGMRT", 45, polynomial, (
    Band(0.1, 0.25, {0.1875: (-3.089, 39.314, -23.011, 5.037)}),
    Band(0.25, 0.5, {0.375: (-2.939, 33.312, -16.659, 3.066)}),
    Band(0.55, 0.95, {0.7: (-3.263, 42.618, -25.580, 5.823)}),
    Band(0.98, 1.5, {1.25: (-2.614, 27.594, -13.268, 2.395)}),
), 57_388, _OLD_GMRT)
#: SARAO's holography in katbeam, for the L, UHF and S bands: the mean of both feeds and axes.
_MEERKAT = Telescope("MeerKAT", 13.5, cosine, (
    _widths(0.85, 1.72, {
        0.9: 89.2, 1.0: 88.6, 1.1: 87.5, 1.2: 86.1, 1.3: 85.4, 1.4: 85.6, 1.5: 86.9, 1.65: 89.6,
    }),
    _widths(0.54, 1.09, {0.55: 89.1, 0.6: 90.5, 0.8: 86.9, 0.9: 86.2, 0.95: 86.9, 1.05: 89.7}),
    _widths(1.74, 3.51, {1.75: 95.8, 1.9: 96.9, 2.2: 97.1, 2.5: 98.7, 2.8: 97.4, 3.0: 96.6}),
))
# fmt: on
#: 52.3″ at 224 GHz, as in CASA.
_SMA = Telescope("SMA", 6, gaussian, (_widths(170, 430, {224: 52.3 * 224 / 60}),))
#: 50″ at 100 GHz, as in the manual of GILDAS.
_NOEMA = Telescope("NOEMA", 15, gaussian, (_widths(70, 380, {100: 50 * 100 / 60}),))

#: By the names that files give them, in capitals and without punctuation.
TELESCOPES = {"VLA": _VLA, "ATCA": _ATCA, "MEERKAT": _MEERKAT, "SMA": _SMA}
TELESCOPES |= {"GMRT": _GMRT, "UGMRT": _GMRT._replace(before=None)}
TELESCOPES |= dict.fromkeys(("EVLA", "JVLA"), _EVLA)
TELESCOPES |= dict.fromkeys(("NOEMA", "IRAMPDB", "PDBI"), _NOEMA)
