"""Reading NPZ files without trusting them."""

import zipfile
from typing import IO

import numpy as np

from unfringe.io.files import PathLike
from unfringe.model.errors import UnfringeError
from unfringe.model.resources import require_memory
from unfringe.model.types import Array


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    major, formats = np.lib.format.read_magic(file)[0], np.lib.format
    read = formats.read_array_header_1_0 if major == 1 else formats.read_array_header_2_0
    shape, _, dtype = read(file)
    return shape, dtype


def npz_shapes(path: PathLike) -> dict[str, tuple[int, ...]]:
    """The shape of each array, without reading any."""
    shapes = {}
    with zipfile.ZipFile(path) as archive:
        for name in archive.namelist():
            with archive.open(name) as file:
                shapes[name.removesuffix(".npy")] = _header(file)[0]
    return shapes


def read_npz(path: PathLike, names: tuple[str, ...] | None = None) -> dict[str, Array]:
    """The arrays of an NPZ file, each checked against the size that it claims."""
    arrays = {}
    with zipfile.ZipFile(path) as archive:
        for member in archive.infolist():
            name = member.filename.removesuffix(".npy")
            if names and name not in names:
                continue
            require_memory(2.0 * member.file_size, f"'{name}'", "make it smaller")
            with archive.open(member) as file:
                shape, dtype = _header(file)
                if dtype.hasobject:
                    raise UnfringeError(
                        f"'{name}' holds pickled objects, which are never loaded; use numbers"
                    )
                if np.prod(shape, dtype=float) * dtype.itemsize > member.file_size:
                    raise ValueError(f"'{name}' is shorter than its shape {shape}")
                file.seek(0)
                arrays[name] = np.lib.format.read_array(file, allow_pickle=False)
    return arrays
