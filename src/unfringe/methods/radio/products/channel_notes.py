"""What is kept of a channel besides its planes. A checkpoint can hold it."""

import json
from dataclasses import asdict
from operator import methodcaller
from typing import Any, NamedTuple

import numpy as np

from unfringe.methods.radio.calibration.cells import CellSums
from unfringe.methods.radio.deconvolution.mask import plain_level
from unfringe.methods.radio.products.dish_checks import Overlap
from unfringe.model.job import Job
from unfringe.model.journal import part_of
from unfringe.model.result import Beam, Result, Table
from unfringe.model.types import Array, State

_AS_THEY_ARE = ("chi2", "converged", "unit", "stokes", "parameters")


def planes_in(result: Result) -> dict[str, Array]:
    """All the images of a channel, by name."""
    return result.maps | {"image": result.image}


def _is_plain(result: Result) -> bool:
    model = result.maps["restored"] - result.maps["residual"]
    return bool(np.abs(model).max() > plain_level(model.size) * result.parameters["noise"])


class Facts(NamedTuple):
    """Plain values, most of which have the name that they have in a `Result`.

    Attributes:
        size, shapes: Its number of data, and the shape of each of its images.
        beam: Its own resolution.
        joint: Whether it shares the prior of its neighbours.
        lit, flux: Whether the model has any pixel, and the sum of their sizes in Stokes I.
        plain: Whether the model in the beam has a peak that this channel alone would show.
    """

    size: int
    shapes: dict[str, tuple[int, ...]]
    beam: Beam
    joint: bool
    lit: bool
    flux: float
    plain: bool
    chi2: dict[str, float]
    converged: bool
    unit: str
    stokes: str
    parameters: dict[str, float]
    components: list[dict[str, Any]]
    choices: list[Any]
    diagnostics: list[Any]

    @classmethod
    def of(cls, result: Result, job: Job, size: int, beam: Beam, joint: bool) -> "Facts":
        """Those of this result, and of the job that made it."""
        total = result.intensity
        return cls(
            size,
            {name: one.shape for name, one in planes_in(result).items()},
            beam,
            joint,
            lit=bool(result.image.any()),
            flux=float(np.abs(total.image).sum()),
            plain=_is_plain(total),
            components=[asdict(one) for one in result.components],
            choices=job.choices,
            diagnostics=job.diagnostics,
            **{name: getattr(result, name) for name in _AS_THEY_ARE},
        )


class ChannelNotes(NamedTuple):
    """Its facts, its part of the sample of the data, and its sums for a single dish and gains."""

    facts: Facts
    history: Array
    fits: Table
    overlap: Overlap | None
    sums: CellSums | None

    def saved(self) -> State:
        """As arrays."""
        text = json.dumps(self.facts._asdict(), default=methodcaller("item"))
        saved = {"facts": np.frombuffer(text.encode(), np.uint8), "history": self.history}
        parts = {"overlap": self.overlap, "sums": self.sums}
        tables = {k: one._asdict() for k, one in parts.items() if one} | {"fits": self.fits}
        return saved | {f"{k}.{n}": one for k, table in tables.items() for n, one in table.items()}

    @classmethod
    def restored(cls, saved: State) -> "ChannelNotes":
        """From those."""
        facts = Facts(**json.loads(saved["facts"].tobytes()))
        fits, overlap, sums = (part_of(saved, f"{k}.") for k in ("fits", "overlap", "sums"))
        parts = Overlap(**overlap) if overlap else None, CellSums(**sums) if sums else None
        return cls(facts, saved["history"], fits, *parts)
