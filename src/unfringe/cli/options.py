"""Options that several commands share."""

from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from unfringe.model.errors import UnfringeError
from unfringe.model.selection import Selection

Output = Annotated[Path | None, Parameter(name=["--output", "-o"])]
Selecting = Annotated[Selection, Parameter(name="*", group="Selection", negative=None)]
EVERYTHING = Selection()


def protect_inputs(outputs: list[Path], inputs: list[Path]) -> None:
    """Raise if writing an output would replace an input, which not even --overwrite allows."""
    for output in outputs:
        if output.exists() and any(path.exists() and output.samefile(path) for path in inputs):
            raise UnfringeError(f"{output}: it is an input of this run; choose another output name")
