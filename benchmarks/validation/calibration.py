"""The families that try the calibration: unknown phases, further gains, and sources that vary.

CLEAN does none of this, so a run is judged against the truth alone.
"""

import time
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

import unfringe
from unfringe import Grid, Visibilities
from unfringe.api.scoring import snr_db
from unfringe.model.units import MAS
from unfringe.operators.resample import align
from unfringe.simulation import coverages
from validation.draws import Draw, complex_noise, slow_errors
from validation.judging import findings, image, in_beam, score
from validation.skies import SKIES, Random, blobs, log_uniform

FAMILIES = ("unknown phases", "burst", "line", "variable", "hands", "bandpass", "averaged")
#: The draws of a run: twelve of each family.
COUNT = 84
#: With unknown phases a right image has this SNR in the beam, and its flux within this part, which
#: the errors of the amplitudes leave open. With other gains it has this χ² per datum.
_CLOSURE_DB, _CLOSURE_FLUX, _FITS = 10.0, 0.25, 1.3


@dataclass(frozen=True)
class Flash:
    """A point that varies: where it is, its mark in the catalogue, and its greatest flux."""

    place: complex
    mark: str
    flux: float
    error: float


def _coverage(family: str, random: Random) -> Visibilities:
    """Six to eight stations on the globe, as in the EHT; or else a connected array."""
    count = random.integers(6, 9) if family == "unknown phases" else random.integers(10, 21)
    place = 200 * complex_noise(random, count)
    antennas = np.stack([place.real, place.imag, np.zeros(count)], axis=1)
    channels = {"unknown phases": 1, "line": 16, "bandpass": 16}.get(family, 2)
    steps = {"unknown phases": 80, "line": 8, "bandpass": 8}.get(family, 24)
    frequencies, centre = 1e11 * (1 + 3e-4 * np.arange(channels)), (1.0, random.uniform(0.5, 1.3))
    return coverages.tracks(antennas, frequencies, random.uniform(5, 10), steps, centre)


def _gains(data: Visibilities, random: Random, degrees: float) -> np.ndarray:
    slow = slow_errors(random, data, data.stations)
    gains = np.exp(0.03 * slow.real + 1j * np.radians(degrees) * slow.imag)
    return gains[:, 0] * gains[:, 1].conj()


def _averaged(data: Visibilities) -> Visibilities:
    """The shorter half of the baselines have pairs of integrations averaged."""
    slot = np.unique(data.time, return_inverse=True)[1]
    baseline = np.unique(data.stations @ [1000, 1], return_inverse=True)[1]
    length = np.bincount(baseline, np.hypot(data.u, data.v))
    slot -= slot % 2 * (length < np.median(length))[baseline]
    keys = np.column_stack([slot, baseline, data.frequency])
    _, first, group, counts = np.unique(keys, True, True, True, axis=0)

    def mean(column: np.ndarray) -> np.ndarray:
        return np.bincount(group, column) / counts

    columns = {name: mean(getattr(data, name)) for name in ("u", "v", "w", "time")}
    values = mean(data.values.real) + 1j * mean(data.values.imag)
    return replace(
        data.take(first), values=values, sigma=data.sigma[first] / counts**0.5, **columns
    )


def _with_gains(family: str, data: Visibilities, random: Random) -> Visibilities:
    """The noise comes after the gains."""
    noise, slot = (
        data.sigma * complex_noise(random, 2, len(data)),
        np.unique(data.time, return_inverse=True)[1],
    )
    factors = np.ones((2, len(data)))
    if family == "unknown phases":
        gains = np.exp(2j * np.pi * random.random((slot.max() + 1, data.stations.max() + 1)))
        first, second = (gains * random.lognormal(0, 0.05, gains.shape[1]))[slot, data.stations.T]
        factors = factors * first * second.conj()
    elif family == "hands":
        factors = np.array([_gains(data, random, 20) for _ in "RL"])
    elif family == "averaged":
        factors = factors * _gains(data, random, 20)
    elif family == "bandpass":
        across = (data.frequency - data.frequency.mean()) / np.ptp(data.frequency)
        terms = complex_noise(random, 3, data.stations.max() + 1)[:, data.stations.T]
        slow = np.einsum("ksn,kn->sn", terms, np.cos(np.pi * np.outer([1, 2, 3], across + 0.5)))
        first, second = np.exp(0.03 * slow.real + 0.15j * slow.imag)
        factors = factors * first * second.conj()
    hands = data.values * factors + 2**0.5 * noise
    data = replace(data, values=hands.mean(axis=0), hands=hands.T)
    return _averaged(replace(data, hands=None)) if family == "averaged" else data


def _with_flash(family: str, one: Draw, random: Random) -> tuple[Draw, Flash]:
    """In one integration or channel, from 10σ there; or a steady drift of a bright point."""
    data, place = one.data, 0.3 * one.grid.field * (random.uniform(-1, 1, 2) @ [1, 1j])
    bins = np.unique(data.frequency if family == "line" else data.time, return_inverse=True)[1]
    error = one.noise * (bins.max() + 1) ** 0.5
    curve = 1.0 * (bins == random.integers(bins.max() + 1))
    flux = error * log_uniform(random, 10, 3000 if family == "line" else 300)
    if family == "variable":
        curve, flux = 1 + np.sin(3 * bins / bins.max() + 6 * random.random()) / 2, 100 * error
    point = blobs(flux, place, 0)
    values = data.values + curve * point.visibilities(data.u, data.v, data.w)
    mark = "line" if family == "line" else "variable"
    return replace(one, data=replace(data, values=values)), Flash(
        place, mark, flux * curve.max(), error
    )


def draw(seed: int) -> tuple[Draw, Flash | None]:
    """The families take turns."""
    random, family = np.random.default_rng([seed, 24]), FAMILIES[seed % len(FAMILIES)]
    data, vlbi = _coverage(family, random), family == "unknown phases"
    kind = str(
        random.choice(["rings", "pair", "jet"] if vlbi else ["points", "pair", "jet", "disc"])
    )
    lengths, uv = np.hypot(data.u, data.v), np.array([data.u, data.v])
    grid = Grid((64, 64), 1 / ((6 if vlbi else 3.5) * lengths.max()))
    radius = min(grid.pixel * random.uniform(5, 9 if vlbi else 18), 0.3 / lengths.min())
    sky = SKIES[kind](random).moved(radius * np.eye(2), np.zeros(2))
    sky = replace(sky, flux=sky.flux / sky.flux.sum())
    beam, clean = (
        np.linalg.inv(4 * np.pi**2 * uv @ uv.T / len(data)),
        sky.visibilities(data.u, data.v, data.w),
    )
    noise = sky.in_beam(grid, beam).max() / log_uniform(random, 300 if vlbi else 100, 3000)
    data = _with_gains(family, replace(data, values=clean, sigma=noise * len(data) ** 0.5), random)
    options = {"size": 64, "pixel": f"{grid.pixel}rad"}
    one = Draw({"calibration": family}, data, sky, clean, grid, beam, noise, options)
    return _with_flash(family, one, random) if family in FAMILIES[1:4] else (one, None)


def _found(flash: Flash, one: Draw, result: unfringe.Result) -> tuple[bool, int, float]:
    """Whether it is catalogued with its flux; how many others are marked; and its mean flux."""
    marked = {k: c for k, c in enumerate(result.components) if {"line", "variable"} & set(c.more)}
    for number, source in marked.items():
        apart = abs(complex(source.east_mas, source.north_mas) * MAS - flash.place)
        if apart < one.grid.pixel and flash.mark in source.more:
            table = result.tables["spectra" if flash.mark == "line" else "light_curves"]
            peak = table["flux"][table["component"] == number].max()
            close = abs(peak - flash.flux) < max(4 * flash.error, 0.1 * flash.flux)
            return bool(close), len(marked) - 1, source.flux
    return False, len(marked), 0.0


def judge(name: str) -> dict[str, Any]:
    """One row of the suite."""
    (one, flash), began = draw(int(name.rpartition("/")[2])), time.process_time()
    result = image(one)
    row: dict[str, Any] = {"families": one.families, "cpu": round(time.process_time() - began, 2)}
    row |= findings(result) | {"chi2": round(float(result.chi2["vis"]), 3)}
    truth, total = one.sky.in_beam(one.grid, one.beam), result.image.sum()
    if flash:
        found, row["variables"], mean = _found(flash, one, result)
        steady = score(one, replace(result, image=result.image * (1 - mean / total)))
        return row | {
            "right": found and not row["variables"] and abs(steady["flux"]) <= steady["allowed"]
        }
    row["db"] = round(float(snr_db(align(in_beam(result, one.grid)[0], truth), truth)), 2)
    if one.families["calibration"] != "unknown phases":
        scores = score(one, result)
        return row | {
            "right": bool(row["chi2"] < _FITS and abs(scores["flux"]) <= scores["allowed"])
        }
    # That the position is lost is true of every one, and so is no doubt of the image.
    others = [d.verdict for d in result.diagnostics if d.kind != "position_lost"]
    row["verdict"] = row["verdict"] if set(others) - {"good"} else "good"
    return row | {"right": bool(row["db"] > _CLOSURE_DB and abs(total - 1) < _CLOSURE_FLUX)}
