"""The visibilities of a user's model image, on any projection, by a non-uniform FFT."""

import ducc0
import numpy as np

from unfringe.model.observation import Observation
from unfringe.model.prediction import PlacedModel, planes_seen
from unfringe.model.resources import require_memory
from unfringe.model.sky import Sky
from unfringe.model.types import Array
from unfringe.model.visibilities import Visibilities
from unfringe.simulation.observe import sky_visibilities

#: Relative error of the sums; a Measurement Set stores 6e-8.
_ACCURACY = 1e-8
#: Up to this many points, direct sums beat setting up a non-uniform FFT.
_FEW_POINTS = 30


def _baselines(where: Visibilities) -> Array:
    return np.stack([where.u, where.v, 0 * where.u if where.w is None else where.w], axis=1)


def _with_depth(east: Array | float, north: Array | float) -> Array:
    """(l, m, n − 1) on a last axis."""
    square = np.square(east) + np.square(north)
    return np.stack([east, north, -square / (1 + np.sqrt(1 - square))], axis=-1)


def _points(flux: Array, directions: Array, where: Visibilities, threads: int) -> Array:
    places, baselines = _with_depth(*directions[:, flux != 0]), 2 * np.pi * _baselines(where)
    flux = flux[flux != 0]
    if min(len(flux), len(where)) <= _FEW_POINTS:
        values = np.zeros(len(where), complex)
        step = max(10**6 // max(len(where), 1), 1)
        for start in range(0, len(flux), step):
            some = slice(start, start + step)
            values += np.exp(-1j * baselines @ places[some].T) @ flux[some]
        return values
    # An axis along which no phase changes is taken out, as the FFT needs an extent on each.
    turns = np.ptp(places, axis=0) * np.ptp(baselines, axis=0) / (2 * np.pi)
    require_memory(16 * np.prod(4 * turns + 16), "predicting this model", "regrid it to SIN")
    flat = turns < _ACCURACY
    middle, mean = places[:, flat].mean(axis=0), baselines[:, flat].mean(axis=0)
    flux = flux * np.exp(-1j * (places[:, flat] - middle) @ mean)
    common = np.exp(-1j * baselines[:, flat] @ middle)
    if flat.all():
        return common * flux.sum()
    return common * ducc0.nufft.experimental.nu2nu(
        points_in=flux,
        coord_in=np.ascontiguousarray(places[:, ~flat]),
        coord_out=np.ascontiguousarray(baselines[:, ~flat]),
        forward=True,
        epsilon=_ACCURACY,
        nthreads=threads,
    )


def _plane(model: PlacedModel, plane: Array, where: Visibilities, threads: int) -> Array:
    if not plane.any():
        return np.zeros(len(where), complex)
    if model.directions is not None:
        return _points(plane, model.directions, where, threads)
    return sky_visibilities(Sky(plane, model.pixel, name=model.name), where, threads)


def model_visibilities(
    model: PlacedModel, seen: Observation, threads: int, where: Visibilities
) -> Array:
    """The model at these baselines and frequencies, w-term included."""
    values = np.zeros(len(where), complex)
    if len(where) and len(model.planes) == 1:
        values += _plane(model, model.planes[0], where, threads)
        if model.reference and where.frequency is not None:
            for order, term in enumerate(model.terms, 1):
                factor = (where.frequency / model.reference - 1) ** order
                values += factor * _plane(model, term, where, threads)
    elif len(where):
        assert model.frequencies is not None
        planes = planes_seen(model.name, model.frequencies, model.spectral_frame, where, seen)
        for plane in np.unique(planes):
            rows = planes == plane
            values[rows] = _plane(model, model.planes[plane], where.take(rows), threads)
    return values
