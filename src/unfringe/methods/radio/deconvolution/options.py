"""What a minor cycle is asked to do."""

from dataclasses import dataclass

from unfringe.methods.radio.deconvolution.recipe import Recipe
from unfringe.model.settings import Settings


@dataclass(frozen=True)
class SolverOptions:
    """The prior, and the user's wishes. None leaves a choice to the solver."""

    recipe: Recipe
    positive: bool = True
    points: bool | None = None
    tolerance: float | None = None
    iterations: int | None = None
    threads: int = 1

    @classmethod
    def of(cls, recipe: Recipe, settings: Settings, threads: int) -> "SolverOptions":
        """From the options of a run."""
        asked = settings.points, settings.tolerance, settings.iterations
        return cls(recipe, settings.positivity is not False, *asked, threads)

    @property
    def precision(self) -> float:
        """The tolerance, or its default."""
        return self.tolerance or 1e-3
