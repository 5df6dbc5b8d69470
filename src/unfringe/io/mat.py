"""Turns named arrays of a MAT file into an NPZ stream on stdout.

It runs as a process of its own, because SciPy's parser can crash on a damaged file.
"""

import io
import sys

import numpy as np

#: The exit status for a sound file that holds the wrong things.
REFUSED = 3
_LARGEST = 2**26  # numbers in one array


def convert(path: str, names: list[str]) -> int:
    """Write the arrays; returns the exit status."""
    from scipy.io import loadmat, whosmat

    for name, shape, kind in whosmat(path):
        plain = kind in ("double", "single", "logical") or "int" in kind
        if name in names and (not plain or np.prod(shape, dtype=float) > _LARGEST):
            problem = f"'{name}' is a {kind} of shape {shape}"
            print(f"{problem}; save a full array of numbers under 1 GB", file=sys.stderr)
            return REFUSED
    found, archive = loadmat(path, variable_names=names), io.BytesIO()
    np.savez(archive, allow_pickle=False, **{name: found[name] for name in names if name in found})
    sys.stdout.buffer.write(archive.getvalue())
    return 0


if __name__ == "__main__":
    sys.exit(convert(sys.argv[1], sys.argv[2:]))
