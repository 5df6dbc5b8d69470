"""Counts the named numbers of the default radio path, in this checkout or in the one given."""

import ast
import sys
from pathlib import Path

#: These serve an option, and not `unfringe image FILE` alone.
_OPTIONAL = {
    "aids", "block", "block_window", "bootstrap", "channel", "cube", "cube_errors", "cubes",
    "dish_checks", "dish_map", "dish_term", "dishes", "hidden", "joint", "line_mask", "moments",
    "mosaic", "other_priors", "paper", "polarisation", "prediction", "primary_beam",
    "published_beams", "runs", "samples", "stack", "stokes", "task",
}  # fmt: skip


def count(path: Path) -> int:
    """The numbers that the module's own constants are made of, one for each name."""
    total = 0
    for node in ast.parse(path.read_text("utf-8")).body:
        if isinstance(node, ast.Assign):
            several = isinstance(node.targets[0], ast.Tuple)
            for value in getattr(node.value, "elts", []) if several else [node.value]:
                parts = (getattr(part, "value", None) for part in ast.walk(value))
                total += any(isinstance(part, int | float) for part in parts)
    return total


if __name__ == "__main__":
    methods = Path(
        sys.argv[1] if sys.argv[1:] else Path(__file__).parents[1], "src/unfringe/methods"
    )
    paths = [*methods.glob("selection.py"), *sorted(methods.glob("radio/**/*.py"))]
    counts = {
        f"{path.parent.name}/{path.stem}": count(path)
        for path in paths
        if path.stem not in _OPTIONAL
    }
    print(sum(counts.values()), {name: number for name, number in counts.items() if number})
