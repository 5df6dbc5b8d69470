"""Visibilities in NPZ and MAT files, as MPoL, DSHARP, uvplot and uSARA save them."""

import numpy as np

from unfringe.io.arrayfile import array_names, read_arrays
from unfringe.io.files import PathLike
from unfringe.io.tables.headings import heading
from unfringe.io.tables.layouts import Layout, by_quantity, column_of
from unfringe.model.errors import UnfringeError
from unfringe.model.types import Array

#: Names of the complex values. Case matters: "v" is a baseline.
_VALUES = ("Vis", "V", "y", "data", "vis", "VIS", "visibilities")
#: Who saves these names, and whether with the sign of a Measurement Set. MPoL's own export
#: conjugates; its early files, with the two parts apart, do not.
_MAKERS = (
    ({"u", "v", "Vis", "Wgt"}, "DSHARP", True),
    ({"u", "v", "V", "weights"}, "uvplot", True),
    ({"u", "v", "y", "nW"}, "uSARA", True),
    ({"uu", "vv", "data_re", "data_im"}, "MPoL", True),
    ({"uu", "vv", "data"}, "MPoL", False),
)
#: ALMA's shortest baselines are over the first in wavelengths; in kλ they are under it, and its
#: longest under the second.
_KILOLAMBDA = (1e3, 6e4)


def holds_baselines(path: PathLike) -> bool:
    """Whether an NPZ or MAT file is one of visibilities, rather than of a sensor array."""
    names = set(array_names(path))
    return "receivers" not in names and bool({"u", "uu", "U"} & names)


def _spread(name: str, array: Array, shape: tuple[int, ...]) -> Array:
    """One entry for each visibility. In a table of channels by rows, it may lack either axis."""
    array = np.squeeze(array)
    if len(shape) == 2 and array.ndim == 1:
        spectral = (heading(name) or "?")[0] in ("frequency", "wavelength")
        if len(array) == shape[0] and (spectral or len(array) != shape[1]):
            array = array[:, None]
    try:
        return np.broadcast_to(array, shape).ravel()
    except ValueError:
        raise UnfringeError(
            f"'{name}' has the shape {array.shape} and the visibilities {shape}; save one entry "
            "for each"
        ) from None


def _baseline_unit(arrays: dict[str, Array], maker: str, shape: tuple[int, ...]) -> tuple[str, str]:
    """The unit of u, v and w, which none of these layouts states; and why."""
    u, v = (next((arrays[n] for n in (x, 2 * x, x.upper()) if n in arrays), None) for x in "uv")
    if u is None or v is None or u.shape != v.shape:
        return "", "wavelengths"
    if len(shape) == 2 and np.squeeze(u).ndim == 1:
        return "m", "metres, as all channels share them"
    lengths = np.hypot(u, v)
    lengths = lengths[lengths > 0]
    if (
        maker == "MPoL"
        and lengths.size
        and np.all([lengths.min(), lengths.max()] < np.array(_KILOLAMBDA))
    ):
        return "klambda", "kλ, as MPoL had them before version 0.3, for they are so short"
    return "", "wavelengths"


def binary_layout(path: PathLike) -> Layout:
    """The arrays of an NPZ or MAT file as columns."""
    wanted = [name for name in array_names(path) if name in (*_VALUES, "nW") or heading(name)]
    arrays = {name: one for name, one in read_arrays(path, tuple(wanted)).items() if one.size}
    maker, other_sign = next((m[1:] for m in _MAKERS if m[0] <= set(arrays)), ("", False))
    name = next((n for n in _VALUES if n in arrays and arrays[n].dtype.kind == "c"), None)
    if name:
        values = arrays.pop(name)
        arrays |= {"re": values.real, "im": values.imag}
    for name, array in arrays.items():
        if array.dtype.kind not in "biuf" and not (heading(name) or "?")[0].startswith("station"):
            raise UnfringeError(f"'{name}' has the type {array.dtype}; save it as real numbers")
    if "nW" in arrays:  # 1/σ
        arrays["weight"] = np.square(arrays.pop("nW"), dtype=float)
    parts = [one for n, one in arrays.items() if (heading(n) or "?")[0] in ("re", "amplitude")]
    shape = np.squeeze((parts or list(arrays.values()) or [np.zeros(0)])[0]).shape
    unit, why = _baseline_unit(arrays, maker, shape)
    found = by_quantity(
        column_of(_spread(n, one, shape), n) for n, one in arrays.items() if heading(n)
    )
    for axis in {"u", "v", "w"} & set(found):
        found[axis] = [one._replace(unit=unit) for one in found[axis]]
    return Layout(found, maker, other_sign).noting(f"u and v are taken to be in {why}.")
