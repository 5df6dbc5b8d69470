"""Type aliases shared by every layer."""

from collections.abc import Callable
from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
Map = Callable[[Array], Array]
#: What a solver saves.
State = dict[str, Array]
#: A smooth function that returns its value and its gradient.
Objective = Callable[[Array], tuple[float, Array]]
