"""Options that several commands share."""

from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from unfringe.model.selection import Selection

Output = Annotated[Path | None, Parameter(name=["--output", "-o"])]
Selecting = Annotated[Selection, Parameter(name="*", group="Selection", negative=None)]
EVERYTHING = Selection()
