"""Sensor-array measurements as NPZ or MAT files. Nothing is ever unpickled."""

import io
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np

from unfringe.io.files import PathLike, read_bytes, reading
from unfringe.io.mat import REFUSED, variable_names
from unfringe.io.npz import read_npz
from unfringe.model.array import ArrayData
from unfringe.model.errors import UnfringeError
from unfringe.model.grid import Window
from unfringe.model.observation import Observation
from unfringe.model.types import Array

VERSION = 1
_NEEDED = ("data", "receivers", "sources", "wavelengths", "x", "y")
_NAMES = (*_NEEDED, "z", "illuminations", "sigma", "version")


def array_names(path: PathLike) -> list[str]:
    """The names of the arrays in an NPZ or MAT file."""
    if read_bytes(path, 2) == b"PK":
        with zipfile.ZipFile(path) as archive:
            return [name.removesuffix(".npy") for name in archive.namelist()]
    try:
        return variable_names(str(path))
    except ImportError:
        raise UnfringeError(
            "MAT version 7.3 needs h5py; run 'pip install h5py', or save it with the option -v7"
        ) from None


def read_arrays(path: PathLike, names: tuple[str, ...]) -> dict[str, Array]:
    """Those of these arrays that an NPZ or MAT file has."""
    if read_bytes(path, 2) == b"PK":
        return read_npz(path, names)
    line = [sys.executable, "-m", "unfringe.io.mat", str(Path(path).resolve()), *names]
    done = subprocess.run(line, capture_output=True, check=False)
    if done.returncode:
        said = done.stderr.decode(errors="replace").strip().splitlines() or ["its parser failed"]
        raise (UnfringeError if done.returncode == REFUSED else ValueError)(said[-1])
    return dict(np.load(io.BytesIO(done.stdout), allow_pickle=False))


def read_array(path: PathLike, geometry_only: bool = False) -> ArrayData:
    """Read a measurement file. With `geometry_only` its data are neither needed nor read."""
    with reading(path, "an array measurement"):
        arrays = read_arrays(path, _NAMES)
        if missing := [name for name in _NEEDED[geometry_only:] if name not in arrays]:
            needs = f"an array file needs {', '.join(_NEEDED)}"
            if {"data", "receivers"} <= set(missing):
                raise UnfringeError(
                    f"it holds no measurements ({needs}); if it is an image, save it as FITS and "
                    "observe it with 'unfringe simulate'"
                )
            raise UnfringeError(f"it lacks {', '.join(missing)}; {needs}")
        for name, array in arrays.items():
            if array.dtype.kind not in ("iufc" if name in ("data", "illuminations") else "iuf"):
                raise UnfringeError(f"'{name}' has the type {array.dtype}; save it as real numbers")
        if np.ravel(arrays.get("version", VERSION))[0] > VERSION:
            raise UnfringeError("it is from a newer unfringe; upgrade to read it")
        if "sigma" in arrays and arrays["sigma"].size != 1:
            raise UnfringeError("'sigma' must be one number, zero or more")
        if geometry_only:
            shots, receivers = (
                len(np.atleast_2d(one))
                for one in (arrays.get("illuminations", arrays["sources"]), arrays["receivers"])
            )
            arrays["data"] = np.zeros((arrays["wavelengths"].size, shots, receivers))
        return ArrayData(
            arrays["receivers"],
            arrays["sources"],
            arrays["wavelengths"],
            arrays["data"],
            Window(tuple(arrays[name].astype(float).ravel() for name in "xyz" if name in arrays)),
            arrays.get("illuminations"),
            float(arrays["sigma"].item()) if "sigma" in arrays else None,
            Observation(files=(str(path),)),
        )


def write_array(data: ArrayData, path: Path) -> None:
    """Write a measurement file: MAT if the suffix says so, otherwise NPZ."""
    named = {
        "data": data.values,
        "receivers": data.receivers,
        "sources": data.sources,
        "wavelengths": data.wavelengths,
        "illuminations": data.illuminations,
        "sigma": data.sigma,
        "version": VERSION,
        **dict(zip("xyz", data.window.axes, strict=False)),
    }
    arrays = {name: np.asarray(value) for name, value in named.items() if value is not None}
    with path.open("wb") as file:
        if path.suffix.lower() == ".mat":
            from scipy.io import savemat

            savemat(file, arrays)
        else:
            np.savez(file, allow_pickle=False, **arrays)
