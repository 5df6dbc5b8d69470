"""Maps on real, supersymmetric N × N × N tensors (Auría et al. 2014, §5)."""

from itertools import permutations

import numpy as np

from unfringe.model.types import Array
from unfringe.operators.compiled import kernel
from unfringe.operators.linear import power_method


class TensorFourier:
    """T: chosen entries of the Fourier transform of a tensor along each of its three axes.

    Entries that symmetry makes equal or conjugate form an orbit, and each orbit is held once.
    `adjoint` is the adjoint when every orbit counts `multiplicity` times, and then TT† = N³·I.

    Args:
        shape: Of the image; N is its number of pixels.
        frequencies: Whole cycles across the image, shape (entries, 3, 2), as (row, column). No
            two entries may share an orbit; `orbit_keys` tells.
    """

    def __init__(self, shape: tuple[int, int], frequencies: Array) -> None:
        self.size = size = shape[0] * shape[1]
        flat, mirror = _flat(frequencies, shape), _flat(-frequencies, shape)
        down, across = (
            np.exp(-2j * np.pi * np.outer(np.arange(n), np.arange(n) - n // 2) / n) for n in shape
        )
        self._waves = np.kron(down, across).astype(np.complex64)
        members: dict[tuple[int, ...], tuple[int, int]] = {}
        for entry, pair in enumerate(zip(flat, mirror, strict=True)):
            for sign, triple in zip((1, -1), pair, strict=True):
                for order in permutations(triple):
                    members.setdefault(order, (entry, sign))
        triples, (owner, sign_of) = np.array(list(members)), np.array(list(members.values())).T
        self.multiplicity = np.bincount(owner)
        # A member and its mirror image add up to twice the real part of either.
        cells = np.stack(np.unravel_index(np.arange(size), shape), axis=-1)
        opposite = _flat(-cells, shape)
        self._slabs = []
        for first in np.unique(triples[:, 0]):
            if first <= opposite[first]:
                rows = triples[:, 0] == first
                self._slabs.append((triples[rows, 1], triples[rows, 2], owner[rows], sign_of[rows]))
        firsts = np.array([k for k in np.unique(triples[:, 0]) if k <= opposite[k]])
        self._counts = np.where(firsts < opposite[firsts], 2, 1)
        self._first = np.concatenate([self._waves[firsts].real, self._waves[firsts].imag])

    def forward(self, tensor: Array) -> Array:
        """One value for each orbit."""
        slabs = (self._first @ tensor.reshape(self.size, -1)).reshape(2, -1, self.size, self.size)
        values, known = (
            np.zeros(len(self.multiplicity), complex),
            np.zeros(len(self.multiplicity), bool),
        )
        for real, imaginary, (second, third, owner, sign) in zip(*slabs, self._slabs, strict=True):
            if (new := ~known[owner]).any():
                found = (
                    self._waves[second[new]] @ (real + 1j * imaginary) * self._waves[third[new]]
                ).sum(axis=1)
                values[owner[new]], known[owner] = found.real + 1j * sign[new] * found.imag, True
        return values

    def adjoint(self, values: Array) -> Array:
        """The real, supersymmetric tensor with these entries (times N³) and no others."""
        slabs = np.empty((2, len(self._slabs), self.size, self.size), np.float32)
        for k, (second, third, owner, sign) in enumerate(self._slabs):
            picked = self._counts[k] * (values[owner].real - 1j * sign * values[owner].imag)
            slab = (self._waves[second].T * picked.astype(np.complex64)) @ self._waves[third]
            slabs[0, k], slabs[1, k] = slab.real, -slab.imag
        return (self._first.T @ slabs.reshape(len(self._first), -1)).reshape((self.size,) * 3)


def _flat(frequencies: Array, shape: tuple[int, int]) -> Array:
    return frequencies[..., 0] % shape[0] * shape[1] + frequencies[..., 1] % shape[1]


def orbit_keys(frequencies: Array, shape: tuple[int, int]) -> tuple[Array, Array]:
    """A number for each entry's orbit, and whether the entry is its orbit's +1 or −1 (conjugate).

    The sign is 0 for an entry that is its own conjugate.
    """
    size = shape[0] * shape[1]
    own, mirror = (
        np.sort(_flat(s * frequencies, shape), axis=1) @ [size**2, size, 1] for s in (1, -1)
    )
    return np.minimum(own, mirror), np.sign(mirror - own)


@kernel
def _subtract_spread(tensor: Array, third: Array, out: Array) -> None:
    for i in range(len(tensor)):
        for j in range(len(tensor)):
            source, target, both = tensor[i, j], out[i, j], third[i, j]
            first, second = third[i], third[j]
            for k in range(len(source)):
                target[k] = max(source[k] - both - first[k] - second[k], 0)


def positive_less_spread(tensor: Array, matrix: Array, out: Array) -> Array:
    """max(X − C†Q, 0) into `out`, where C sums over one axis and C† is kept supersymmetric."""
    _subtract_spread(tensor, (matrix / 3).astype(tensor.dtype), out)
    return out


def symmetrise(tensor: Array) -> Array:
    """The supersymmetric part of a tensor that is already symmetric in its last two axes."""
    total = tensor + tensor.transpose(1, 0, 2)
    total += tensor.transpose(1, 2, 0)
    total /= 3
    return total


def rank_one_factor(tensor: Array) -> Array:
    """x for which x∘x∘x is nearest the tensor: the power method of Kofidis & Regalia (2002)."""
    size, flat = len(tensor), tensor.reshape(len(tensor), -1)
    strength, unit = power_method(
        lambda x: (x @ flat).reshape(size, size) @ x, tensor.sum(axis=(1, 2)), 200, 1e-6
    )
    return np.cbrt(strength) * unit.astype(float)
