"""Turns named arrays of a MAT file into an NPZ stream on stdout.

It runs as a process of its own, because SciPy's parser can crash on a damaged file.
"""

import io
import struct
import sys
import zlib
from pathlib import Path
from typing import Any

import numpy as np

#: The exit status for a sound file that holds the wrong things.
REFUSED = 3
_LARGEST = 2**26  # numbers in one array
_COMPRESSED = 15  # the type of a data element


def _is_hdf5(path: str) -> bool:
    with Path(path).open("rb") as file:
        return file.read(10) == b"MATLAB 7.3"


def _element(data: bytes, start: int, order: str) -> tuple[bytes, int]:
    """The content of the data element at `start`, and where the next begins."""
    kind, size = struct.unpack_from(f"{order}II", data, start)
    if kind >> 16:  # up to four bytes share the tag
        return data[start + 4 : start + 4 + (kind >> 16)], start + 8
    return data[start + 8 : start + 8 + size], start + 8 + -(-size // 8) * 8


def variable_names(path: str) -> list[str]:
    """From the head of each variable alone, which is quick and needs no process of its own."""
    if _is_hdf5(path):
        import h5py

        with h5py.File(path) as opened:
            return list(opened)
    names = []
    with Path(path).open("rb") as file:
        order = "<" if file.read(128)[126:] == b"IM" else ">"
        while len(tag := file.read(8)) == 8:
            (kind, size), start = struct.unpack(f"{order}II", tag), file.tell()
            head = file.read(min(size, 2048))
            head = zlib.decompressobj().decompress(head, 2048)[8:] if kind == _COMPRESSED else head
            place = 0
            for _ in ("flags", "dimensions", "name"):
                name, place = _element(head, place, order)
            names.append(name.decode("latin-1"))
            file.seek(start + size)
    return names


def _check(name: str, shape: tuple[int, ...], kind: str) -> None:
    plain = kind in ("double", "single", "logical") or "int" in kind
    if not plain or np.prod(shape, dtype=float) > _LARGEST:
        problem = f"'{name}' is a {kind} of shape {shape}"
        print(f"{problem}; save a full array of numbers under 1 GB", file=sys.stderr)
        sys.exit(REFUSED)


def _from_hdf5(name: str, stored: Any) -> Any:
    kind = stored.attrs.get("MATLAB_class", b"double")
    kind = kind.decode() if isinstance(kind, bytes) else kind
    _check(name, getattr(stored, "shape", ()), kind if hasattr(stored, "shape") else "group")
    if stored.attrs.get("MATLAB_empty"):
        return np.zeros(0)
    array = stored[()].T
    return array["real"] + 1j * array["imag"] if array.dtype.names else array


def convert(path: str, names: list[str]) -> None:
    """Write the arrays."""
    if _is_hdf5(path):
        import h5py

        with h5py.File(path) as opened:
            found = {name: _from_hdf5(name, opened[name]) for name in names if name in opened}
    else:
        from scipy.io import loadmat, whosmat

        for variable in whosmat(path):
            if variable[0] in names:
                _check(*variable)
        found = loadmat(path, variable_names=names)
    archive = io.BytesIO()
    np.savez(archive, allow_pickle=False, **{name: found[name] for name in names if name in found})
    sys.stdout.buffer.write(archive.getvalue())


if __name__ == "__main__":
    convert(sys.argv[1], sys.argv[2:])
