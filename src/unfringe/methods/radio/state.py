"""All that a radio solve has found so far. It never changes: each step makes a new one."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import count, takewhile
from typing import Any

import numpy as np

from unfringe.methods.radio.measurement.data_sum import DataSum
from unfringe.methods.radio.measurement.equation import JonesTerm, MeasurementEquation
from unfringe.methods.radio.measurement.passes import Request, Residuals
from unfringe.methods.radio.sky.model import SkyModel, Variation
from unfringe.methods.radio.sky.nodes import spread_nodes
from unfringe.model.journal import part_of
from unfringe.model.result import Choice
from unfringe.model.types import Array, State
from unfringe.operators.points import FLUX, Stamps, no_sources

_NUMBERS = ("examinations", "examined")


@dataclass(frozen=True, eq=False)
class RadioState:
    """The sky, and the data under their measurement equation.

    Attributes:
        found: The exact residuals, if they are known.
        records: What the updates keep from one examination to the next, by name.
        choices: What they have decided, and why.
        examinations, examined: How often the updates have run, and the misfit at the last time.
    """

    sky: SkyModel
    term: DataSum
    found: Residuals | None = None
    records: Mapping[str, Array] = field(default_factory=dict)
    choices: tuple[Choice, ...] = ()
    examinations: int = 0
    examined: float = 0.0

    @classmethod
    def of(cls, term: DataSum) -> "RadioState":
        """With an empty sky."""
        return cls(SkyModel(np.broadcast_to(0.0, term.plan.grid.shape)), term)

    @property
    def equation(self) -> MeasurementEquation:
        """That of the data."""
        return self.term.equation

    @property
    def untouched(self) -> bool:
        """Whether the w-term is all that a minor cycle's model of the data can have wrong."""
        plain = self.sky.indices is None and not (self.equation.flagging or self.equation.index)
        return plain and self.term.is_current

    def with_equation(
        self, equation: MeasurementEquation | None = None, **changes: Any
    ) -> "RadioState":
        """With another equation, or these changes to it; and for now with the old PSF."""
        equation = replace(equation or self.equation, **changes)
        return replace(self, term=replace(self.term, equation=equation), found=None)

    def regridded(self, term: DataSum) -> "RadioState":
        """With the PSF of this sum, or a new one if the present weights are far from its own."""
        return replace(self, term=term.under(self.equation), found=None)

    def with_and_without(
        self, name: str, term: JonesTerm | None
    ) -> tuple["RadioState", "RadioState"]:
        """With this Jones term, and with none of that name."""
        new, plain = (
            self.with_equation(self.equation.with_term(name, one)) for one in (term, None)
        )
        return new, plain

    def with_sky(self, **changes: Any) -> "RadioState":
        """With these parts of the sky changed."""
        return replace(self, sky=replace(self.sky, **changes), found=None)

    def with_pixels(self, extended: Array | None, sources: Array | None = None) -> "RadioState":
        """With a minor cycle's part of the sky; by default, empty."""
        extended = np.broadcast_to(0.0, self.sky.extended.shape) if extended is None else extended
        return self.with_sky(
            extended=extended, sources=no_sources() if sources is None else sources
        )

    def with_records(self, **records: Array | None) -> "RadioState":
        """None removes a record."""
        kept = {name: one for name, one in {**self.records, **records}.items() if one is not None}
        return replace(self, records=kept)

    def restarted(self, sources: Array | None = None) -> "RadioState":
        """With no extended emission and these sources, for a new solve.

        Its residuals come from the present ones through the PSF, so the solve needs no pass to get
        back here, even if that PSF is only a model. And outliers stay as the present sky shows
        them, where against an empty one the brightest data would pass for outliers.
        """
        if not self.examinations:
            return self.with_pixels(None, sources)
        fitted, found = self.measured()
        state, change = fitted.with_pixels(None, sources), -fitted.sky.extended
        for table, sign in ((fitted.sky.sources, -1), (state.sky.sources, 1)):
            Stamps(table, change.shape, self.term.plan.uv_max).add(change, sign * table[:, [FLUX]])
        return replace(state, found=state.term.moved(found, change))

    def measured(self, request: Request | None = None) -> tuple["RadioState", Residuals]:
        """With its residuals, by one pass if need be. That also measures the noise anew."""
        term, plan, sky = self.term, self.term.plan, self.sky
        if self.found and not request:
            return self, self.found
        empty = term.is_current and sky.is_plain and not sky.extended.any()
        if empty and not (request or self.equation.flagging):
            return self, term.unfitted
        found, state = term.residuals(sky, request), self
        if not plan.noise_bound and self.equation.systematic is None:
            pairs = np.asarray(found.probe)[len(plan.summary.sample) :]
            spare = term.sums.expected - sky.extended.size
            # The noise cannot exceed the residuals, even if each pixel had taken up its share.
            most = found.misfit / spare if spare > 0 else np.inf
            variance = plan.estimator.variance(self.equation, pairs, most)
            if abs(np.log(variance / self.equation.variance)) > 0.05 or variance == 1:
                state = self.with_equation(variance=variance)
        return replace(state, found=found), found

    @cached_property
    def unfitted(self) -> Residuals:
        """The residuals with the image put back, but not the outliers or the peeled sources."""
        state, found = self.measured()
        return state.term.moved(found, -state.sky.image)

    def signal(self) -> float:
        """The misfit that the image removes."""
        return self.unfitted.misfit - self.measured()[1].misfit

    def saved(self) -> State:
        """All but a minor cycle's part of the sky."""
        term, equation = self.term, self.equation
        saved = {name: getattr(self, name) for name in _NUMBERS} | _saved(equation)
        saved |= {f"built_{name}": one for name, one in _saved(term.gridded.equation).items()}
        saved |= {f"record.{name}": one for name, one in self.records.items()}
        saved |= {f"peeled.{number}": one for number, one in self.sky.peeled.items()}
        for number, one in enumerate(self.sky.variations):
            saved |= {f"variation.{number}.{name}": part for name, part in one._asdict().items()}
        saved |= {"variance": equation.variance, "flagging": equation.flagging}
        saved |= {"direct": term.failed, "rebuilt": not term.is_current, "choices": self.choices}
        return {name: np.array(one) for name, one in saved.items()}

    def restored(self, saved: State) -> "RadioState":
        """With what was saved, and the PSF that it had."""
        term, built = self.term, part_of(saved, "built_")
        known = _saved(term.gridded.equation)
        if built and any(not np.array_equal(built.get(k), known.get(k)) for k in built | known):  # type: ignore[arg-type]
            term = term.under(_restored(term.equation, built), afresh=True)
        equation = term.gridded.equation
        equation = _restored(equation, saved) if saved.get("rebuilt") else equation
        equation = replace(
            equation, variance=float(saved["variance"]), flagging=bool(saved.get("flagging"))
        )
        records, shape = part_of(saved, "record."), self.sky.extended.shape
        peeled = {int(k): one for k, one in part_of(saved, "peeled.").items() if len(one)}
        indices = spread_nodes(records["nodes"], shape, "f4") if "nodes" in records else None
        return RadioState(
            replace(self.sky, peeled=peeled, indices=indices, variations=_variations(saved)),
            replace(term, equation=equation, failed=bool(saved["direct"])),
            records=records,
            choices=tuple(Choice(*map(str, one)) for one in saved.get("choices", ())),
            **{name: saved[name].item() for name in _NUMBERS if name in saved},
        )


def _variations(saved: State) -> tuple[Variation, ...]:
    parts = takewhile(bool, (part_of(saved, f"variation.{number}.") for number in count()))
    return tuple(Variation(**one)._replace(axis=str(one["axis"])) for one in parts)  # type: ignore[arg-type]


def _saved(equation: MeasurementEquation) -> State:
    saved = {"index": np.array(equation.index)}
    for name, one in equation.chain.items():
        saved[f"gains.{name}"] = one.gains
        saved |= {f"{axis}.{name}": array for axis, array in vars(one.intervals).items()}
    return saved if equation.scales is None else saved | {"scales": equation.scales}


def _restored(equation: MeasurementEquation, saved: State) -> MeasurementEquation:
    chain = {}
    for name, gains in part_of(saved, "gains.").items():
        assert equation.intervals
        axes = {k: saved.get(f"{k}.{name}", one) for k, one in vars(equation.intervals).items()}
        chain[name] = JonesTerm(replace(equation.intervals, **axes), gains)
    index = float(saved.get("index", 0))
    return replace(equation, index=index, chain=chain, scales=saved.get("scales"))
