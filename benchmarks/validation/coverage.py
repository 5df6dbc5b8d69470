"""How often the errors of `--uncertainty` hold the truth, and what they cost.

    python benchmarks/validate.py --parts errors

Nominally ±1σ holds 68% and ±2σ 95%. Each run counts once, however many regions it has. To keep
this quick, radio draws get their own grid and are left out if that is large, and stars are seen
through the three smallest coverages.
"""

import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

import unfringe
from validation import draws, files, judging, lines, optical_draws, pulls
from validation.tables import Row

#: The samples of a run, and the number for which their cost is stated.
_SAMPLES, _USUAL = 10, 20
#: The radio seeds that are tried, the widest grid, and the draws of lines and of stars.
_RADIO, _WIDEST, _LINES, _STARS = 100, 128, 24, 22
_ARRAYS = "NPOI, simulated", "MIRC, simulated", "PIONIER, 2 nights"
#: Skies of 256² pixels, each on a sparse and a dense coverage of the radio paper.
_PICTURES, _COVERS = ("M31", "30dor_256", "cluster"), (2, 8)
_KINDS = "regions", "sources", "beam", "moments"
#: The aim for regions and sources: the range for ±1σ, and the least for ±2σ.
_ONE, _TWO = (0.55, 0.85), 0.88


@dataclass
class _Clock:
    """Takes a run's reports, and notes the CPU time of those on its samples."""

    began: float = field(default_factory=time.process_time)
    marks: list[float] = field(default_factory=list)

    def __call__(self, progress: Any) -> None:
        if progress.stage == "uncertainty":
            self.marks.append(time.process_time())

    def row(self) -> Row:
        """All that follows the first of them counts as the samples'."""
        alone, more = self.marks[0] - self.began, time.process_time() - self.marks[0]
        return {"cpu": round(alone + more, 2), "cost": 1 + more / alone * _USUAL / _SAMPLES}


def _row(families: dict[str, str], result: unfringe.Result, timed: Row, found: pulls.Pulls) -> Row:
    row = {"families": families, "verdict": result.verdict} | timed
    for kind, some in found.items():
        if kind == "total":
            row[kind] = round(float(some[0]), 2)
        elif len(some):
            row[kind] = [round(float(np.mean(np.abs(some) < width)), 3) for width in (1, 2)]
    return row


def _radio(seed: int) -> Row:
    draw = draws.draw(seed)
    if draw.grid.shape[0] > _WIDEST or not draw.clean.any():
        return {}
    grid, clock = {"size": draw.grid.shape[0], "pixel": f"{draw.grid.pixel}rad"}, _Clock()
    result = judging.image(draw, uncertainty=_SAMPLES, progress=clock, **grid)
    if result.samples is None:  # the image is the closure method's
        return {}
    families = {k: one for k, one in draw.families.items() if k != "field"} | {"all": "radio"}
    return _row(families, result, clock.row(), pulls.of_image(draw, result))


def _picture(name: str, cover: str) -> Row:
    (truth, data, options), clock = files.paper_problem(name, cover), _Clock()
    result = unfringe.image(data, uncertainty=_SAMPLES, progress=clock, **options)
    families = {"256²": f"{name}, cont_sim{cover}", "all": "256²"}
    return _row(families, result, clock.row(), pulls.of_picture(truth, result))


def _line(seed: int) -> Row:
    with lines.drawn(seed) as draw:
        clock = _Clock()
        result = unfringe.image(draw.data, uncertainty=_SAMPLES, progress=clock, **draw.options)
    families = {"lines": draw.name, "all": "cubes" if result.image.ndim > 2 else "mosaics, dishes"}
    return _row(families, result, clock.row(), pulls.of_cube(draw.sky, result))


def _star(seed: int) -> Row:
    draw, clock = optical_draws.draw(seed), _Clock()
    result = unfringe.image(draw.data, uncertainty=_SAMPLES, progress=clock, threads=1)
    families = draw.families | {"all": "optical"}
    del families["task"]
    return _row(families, result, clock.row(), pulls.of_star(draw, result))


def names(seeds: Sequence[int]) -> list[str]:
    """Of the runs for these seeds."""
    kinds = {seed: optical_draws.families_of(np.random.default_rng([seed, 1])) for seed in seeds}
    stars = [k for k, one in kinds.items() if one["task"] == "image" and one["array"] in _ARRAYS]
    chosen = {"radio": seeds[:_RADIO], "lines": seeds[:_LINES], "optical": stars[:_STARS]}
    chosen |= dict.fromkeys(_PICTURES, _COVERS)
    return [f"errors/{kind}/{seed}" for kind, some in chosen.items() for seed in some]


def judge(name: str) -> Row:
    """One row, which is empty if the draw is left out."""
    _, kind, seed = name.split("/")
    if kind in _PICTURES:
        return _picture(kind, seed)
    return {"radio": _radio, "lines": _line, "optical": _star}[kind](int(seed))


def _cell(kind: str, rows: list[Row]) -> str:
    if not (some := [row[kind] for row in rows if kind in row]):
        return ""
    one, two = np.mean(some, axis=0)
    missed = kind in _KINDS[:2] and not (_ONE[0] <= one <= _ONE[1] and two >= _TWO)
    return f"{one:.0%} {two:.0%} ({len(some)}){'!' if missed else ' '}"


def summary(rows: list[Row]) -> Iterator[str]:
    """For each family: ±1σ, ±2σ and the runs behind them; the totals of good runs; the cost."""
    families = defaultdict(list)
    for row in filter(None, rows):
        for family in row["families"].items():
            families[family].append(row)
    heads = *_KINDS, "totals in 3σ", "cost, worst"
    yield f"{'family':<30}" + "".join(f"{head:>15}" for head in heads)
    for (axis, name), members in sorted(families.items()):
        totals = [abs(r["total"]) < 3 for r in members if "total" in r and r["verdict"] == "good"]
        costs, cells = [row["cost"] for row in members], [_cell(kind, members) for kind in _KINDS]
        cells.append(f"{sum(totals)} of {len(totals)}" if totals else "")
        cells.append(f"{np.median(costs):.1f}, {max(costs):.1f}")
        yield f"{axis + ': ' + name:<30}" + "".join(f"{cell:>15}" for cell in cells)
    yield f"! misses the aim: {_ONE[0]:.0%} to {_ONE[1]:.0%} within 1σ, and {_TWO:.0%} within 2σ."
