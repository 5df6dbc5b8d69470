"""Writing FITS images a plane at a time, as a cube may not fit in memory."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import islice, repeat
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from astropy.io import fits
from numpy.typing import DTypeLike

from unfringe.model.types import Array


class Streamed(NamedTuple):
    """An image to be written. That with no name is the primary one."""

    planes: Iterable[Array]
    shape: tuple[int, ...]
    dtype: DTypeLike
    header: Any = None
    name: str = ""

    def unit(self) -> Any:
        """With its whole header, and a stand-in for the data that takes no memory."""
        data = np.broadcast_to(np.zeros((), self.dtype), self.shape)
        if self.name:
            return fits.ImageHDU(data, self.header, name=self.name)
        return fits.PrimaryHDU(data, self.header)


def stokes_up_to(stokes: str) -> str:
    """All the parameters as far as the last of these."""
    return "IQUV"[: "IQUV".index(stokes[-1]) + 1]


def gaps_filled(planes: Iterable[Array], stokes: str, shape: tuple[int, ...]) -> Iterator[Array]:
    """With blank ones for each parameter that is skipped. `shape` is that of one parameter."""
    given, count = iter(planes), int(np.prod(shape[:-2]))
    for name in stokes_up_to(stokes):
        source = given if name in stokes else repeat(np.full(shape[-2:], np.nan))
        yield from islice(source, count)


def write_streamed(path: Path, images: Sequence[Streamed], others: Sequence[Any]) -> None:
    """These images, and after them these units of Astropy."""
    units = fits.HDUList([*(one.unit() for one in images), *others])
    units.verify("exception")
    for image, unit in zip(images, units, strict=False):
        with fits.StreamingHDU(str(path), unit.header) as stream:
            for plane in image.planes:
                stream.write(np.ascontiguousarray(plane, np.dtype(image.dtype).newbyteorder(">")))
    with fits.open(path, "append", memmap=False) as file:
        for unit in others:
            file.append(unit)
