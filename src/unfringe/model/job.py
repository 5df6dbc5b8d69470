"""What a method is given besides the data, and how it talks back."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from threading import Event
from typing import Any, NamedTuple, Protocol

from unfringe.model.errors import UnfringeError
from unfringe.model.journal import Checkpoint, Journal
from unfringe.model.mask import Mask
from unfringe.model.planes import PlaneStore
from unfringe.model.resources import available_bytes
from unfringe.model.result import Choice
from unfringe.model.settings import Settings
from unfringe.model.single_dish import SingleDish
from unfringe.model.sky import Sky
from unfringe.model.verdict import Diagnostic, Verdict

#: Data may stay in these parts of the free memory; here in no more than this, as reading them
#: again from a local disk adds only a third to a pass.
_ON_WORKERS, _HERE, _MOST_HERE = 0.25, 0.1, 5e8


class Progress(NamedTuple):
    """One report of a running method: its stage, the part done (0 to 1) and χ² per datum."""

    stage: str
    done: float
    chi2: float | None = None


class Kept:
    """Loads something once, and keeps it. An executor keeps it where its tasks run."""

    def __init__(self, load: Callable[[], Any]) -> None:
        self.load, self._value = load, None

    def __call__(self) -> Any:
        if self._value is None:
            self._value = self.load()
        return self._value


class Executor(Protocol):
    """Runs independent tasks, here or elsewhere. An item may be a `Kept`, or a tuple with some."""

    def memory(self) -> float:
        """The bytes that are free where the tasks run."""

    def map(self, function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        """The results, in the order of the items."""

    def total(
        self,
        function: Callable[[Any], Any],
        items: Iterable[Any],
        add: Callable[[Any, Any], Any],
        count: Callable[[int], None],
    ) -> Any:
        """The sum of the results. `count` is told how many are done."""


class Reporter(Protocol):
    """How a part of a method talks back, and learns that it is to stop. A `Job` is one."""

    journal: Journal | None

    @property
    def stopped(self) -> bool:
        """Whether the user has asked to stop."""

    def report(self, stage: str, done: float, chi2: float | None = None) -> None:
        """Tell the user how far the work is."""

    def choose(self, name: str, value: object, reason: str) -> None:
        """Record a choice."""


@dataclass
class Job:
    """One run of a method.

    Attributes:
        shape, pixel: The grid that the user asked for, where they did.
        images: The images that the settings name, by option.
        stop: Once set, the method returns its best image so far.
        cluster: Where to run independent tasks; None for this process.
        journal: What the checkpoint holds; see `open_journal`.
        planes: Where those of a radio cube go.
        prior: The user's own prior, in place of the method's.
        mask, single_dish: What the settings of those names refer to.
    """

    settings: Settings = field(default_factory=Settings)
    shape: tuple[int, int] | None = None
    pixel: float | None = None
    images: dict[str, Sky] = field(default_factory=dict)
    threads: int = 1
    progress: Callable[[Progress], None] | None = None
    stop: Event | None = None
    cluster: Executor | None = None
    checkpoint: Checkpoint | None = None
    journal: Journal | None = None
    planes: PlaneStore | None = None
    prior: Any = None
    mask: Mask | None = None
    single_dish: SingleDish | None = None
    choices: list[Choice] = field(default_factory=list)
    diagnostics: list[Diagnostic] = field(default_factory=list)

    def choose(self, name: str, value: object, reason: str) -> None:
        """Record a choice, in place of an earlier one of that name."""
        self.choices = [choice for choice in self.choices if choice.name != name]
        self.choices.append(Choice(name, str(value), reason))

    def choose_prior(self, allowed: Sequence[str], reason: str) -> str:
        """The prior that the user named, or else the first allowed, for this reason."""
        prior = self.settings.prior or allowed[0]
        if prior not in allowed:
            raise UnfringeError(f"this method has no prior '{prior}'; use {', '.join(allowed)}")
        self.choose("prior", prior, "as asked" if self.settings.prior else reason)
        return prior

    def warn(self, kind: str, message: str, verdict: Verdict = "doubtful") -> None:
        """Record something that the user should know before trusting the image."""
        if (found := Diagnostic(kind, message, verdict)) not in self.diagnostics:
            self.diagnostics.append(found)

    def withdraw(self, kind: str) -> None:
        """Forget the findings of a kind that does not apply after all."""
        self.diagnostics = [one for one in self.diagnostics if one.kind != kind]

    def notes(self) -> dict[str, Any]:
        """The fields of `Result` that hold what has been chosen and found."""
        return {
            "choices": tuple(self.choices),
            "diagnostics": tuple(self.diagnostics),
            "warnings": tuple(one.message for one in self.diagnostics),
        }

    def report(self, stage: str, done: float, chi2: float | None = None) -> None:
        """Tell the user how far the work is."""
        if self.progress:
            self.progress(Progress(stage, done, chi2))

    @property
    def stopped(self) -> bool:
        """Whether the user has asked to stop."""
        return self.stop is not None and self.stop.is_set()

    def map(self, function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        """Run independent tasks on the cluster, or one after another here."""
        return self.cluster.map(function, items) if self.cluster else map(function, items)

    def room(self) -> float:
        """The bytes of data that may stay in memory between passes."""
        if self.cluster:
            return _ON_WORKERS * self.cluster.memory()
        return min(_HERE * available_bytes(), _MOST_HERE)

    def open_journal(self, fingerprint: str) -> None:
        """Begin to keep the stages of this problem, or take them up, if there is a checkpoint."""
        self.journal = Journal(self.checkpoint, fingerprint) if self.checkpoint else None
        if self.journal and self.journal.stages:
            self.choose("resumed", f"in '{list(self.journal.stages)[-1]}'", "the checkpoint")

    def for_task(self) -> "Job":
        """A quiet copy for one independent task, which may travel to a worker."""
        changes: dict[str, Any] = {"stop": None, "threads": 1} if self.cluster else {}
        changes |= dict.fromkeys(("progress", "cluster", "checkpoint", "journal"))
        changes |= dict.fromkeys(("mask", "single_dish"))  # a task gets its own planes of them
        return replace(self, choices=[], diagnostics=[], **changes)
