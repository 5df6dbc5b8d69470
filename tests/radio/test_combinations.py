"""Mosaics, cubes, polarisation and gains together, and `predict` and `--calibrated` for each."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from whole_skies import cloud, hexagon, noisy, pointing, write_fields

import unfringe
from unfringe.api.calibrating import calibrated
from unfringe.io.radio.pointings import mosaic_of
from unfringe.model.units import ARCSEC
from unfringe.model.visibilities import as_stream, concatenate

ARCMIN, BAND, SIGMA = 60 * ARCSEC, np.array([1.25e9, 1.4e9, 1.55e9]), 0.02
SOURCES = np.vstack([(3.1, 2.2, 1), (-9.4, 8.3, 0.5), cloud(-6, -7, 1, 1.5)]) * [ARCMIN, ARCMIN, 1]
FRACTIONS = np.array([0.2, -0.1, 0.05])
GRID = {"size": 48, "pixel": "1arcmin", "threads": 1}


def field(place, rng, line=False, stokes=False, gains=None, sources=SOURCES):
    """With `line` the second source is in the middle channel alone."""
    steady, other = (
        pointing(place, some, BAND, 1e-9, rng, 4, 160)
        for some in (np.delete(sources, 1, 0), sources[1:2])
    )
    clean = steady.values + other.values * ((steady.frequency == BAND[1]) | (not line))
    if gains is not None:
        first, second = gains[np.unique(steady.time, return_inverse=True)[1], steady.stations.T]
        clean = clean * first * second.conj()
    data = noisy(steady, clean, SIGMA, rng)
    if not stokes:
        return data
    polarised = np.transpose([noisy(steady, k * clean, SIGMA, rng).values for k in FRACTIONS])
    seen = replace(data.observation, stokes="IQUV", correlations=("RR", "LL", "RL", "LR"))
    return replace(data, polarised=polarised, polarised_weight=SIGMA**-2, observation=seen)


def loaded(data):
    return concatenate([chunk() for chunk in as_stream(data).chunks])


def chi2_of(result, data):
    """Of each Stokes parameter, for `predict` against the calibrated data."""
    data = calibrated(result, data)
    mended, model = loaded(data), loaded(unfringe.predict(result, data))
    pairs = [(mended.parameter(k), model.parameter(k)) for k in result.stokes or "I"]
    return [np.mean(a.weight * np.abs(a.values - b.values) ** 2) / 2 for a, b in pairs]


def combinations():
    """The quick half still has every pair of choices together."""
    for beams, *flags in itertools.product(["none", "one", "mosaic"], *[[False, True]] * 3):
        yield pytest.param(beams, *flags, marks=[pytest.mark.long] * (sum(flags) % 2))


@pytest.mark.parametrize(("beams", "cube", "stokes", "errors"), list(combinations()))
def test_every_combination_fits_and_predicts_its_data(rng, beams, cube, stokes, errors):
    draws = rng.standard_normal((2, 4, 27))
    gains = np.exp(0.03 * draws[0] + 0.2j * draws[1]) if errors else None
    places = hexagon(2 if beams == "mosaic" else 1, 14 * ARCMIN)
    fields = [field(place, rng, cube, stokes, gains) for place in places]
    data = mosaic_of([as_stream(one) for one in fields]) if beams == "mosaic" else fields[0]
    options = GRID | {"cube": cube or None, "primary_beam": "auto" if beams == "one" else None}
    result = unfringe.image(data, **options)
    assert max(result.chi2.values()) < 1.3 and ("gains" in result.tables) == errors
    assert chi2_of(result, data) == pytest.approx(list(result.chi2.values()), rel=0.01)
    if beams != "none":
        wanted = [2, 2.5, 2] if cube else 2.5
        assert result.flux()[0] == pytest.approx(wanted, rel=0.06)


def test_a_mosaic_in_a_measurement_set_is_calibrated_and_predicted_whole(cli, rng):
    from casacore.tables import table

    gains = np.exp(0.2j * rng.standard_normal((4, 27)))
    write_fields([field(at, rng, False, True, gains) for at in hexagon(2, 14 * ARCMIN)], "a.ms")
    words = "--size", 48, "--pixel", "1arcmin", "--threads", 1, "--no-report", "--json"
    facts = cli("image", "a.ms", "--mosaic", "--stokes", "IQUV", "--calibrated", "b.ms", *words)
    cli("predict", "a.image.fits", "b.ms")
    with table("b.ms", ack=False) as main:
        left = main.getcol("DATA") - main.getcol("MODEL_DATA")
        chi2 = np.mean(main.getcol("WEIGHT_SPECTRUM") * np.abs(left) ** 2) / 2
    assert chi2 == pytest.approx(np.mean([*facts["chi2"].values()]), rel=0.01) and chi2 < 1.1


def test_each_pointing_peels_a_source_beyond_the_mosaic(rng):
    sources = np.vstack([SOURCES, (30 * ARCMIN, 4 * ARCMIN, 1.0)])
    fields = [field(at, rng, sources=sources) for at in hexagon(2, 14 * ARCMIN) * [[1], [-1]]]
    data = mosaic_of([as_stream(one) for one in fields])
    result = unfringe.image(data, **GRID | {"size": 40})
    assert any(one.more.get("outside") for one in result.components)
    assert chi2_of(result, data) == pytest.approx([result.chi2["vis"]], rel=0.01)
    assert result.chi2["vis"] < 1.3
