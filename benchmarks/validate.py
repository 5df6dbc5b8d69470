"""The validation suite: `python benchmarks/validate.py`. docs/benchmarks.md has its method.

Figures are reported on seeds that no one has looked at. Those below 11000, and those from 20000 to
99999, have served in development.
"""

import os

os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1")  # each run gets one core

import argparse
import json
from concurrent.futures import ProcessPoolExecutor
from importlib import import_module
from pathlib import Path

from common import OUT
from validation import calibration, coverage, files, heuristics, lines, optical, optical_draws
from validation.draws import SEVERAL, draw
from validation.judging import judge, wsclean_db
from validation.tables import BASELINE, Row, load, regressions, save, summary


def run(name: str, before: Row) -> Row:
    """One case, with the heuristics that acted in it."""
    if name.startswith("errors/"):
        return coverage.judge(name)
    with heuristics.watched() as acted:
        return judged(name, before) | {"acted": sorted(acted)}


def judged(name: str, before: Row) -> Row:
    """WSClean is run only if the baseline does not have its score."""
    kind, _, rest = name.partition("/")
    if kind == "lines":
        return lines.judge(int(rest), before.get("peer"))
    if kind == "optical":
        return optical.judge(optical_draws.draw(int(rest)))
    if kind == "calibration":
        return calibration.judge(name)
    if kind not in ("draw", "flaws"):
        return (files.judge_paper if kind == "paper" else files.judge_real)(name)
    one = draw(int(rest), several=kind == "flaws")
    return judge(one, before["wsclean"] if before else wsclean_db(one))


def override(settings: list[str]) -> None:
    """Change constants of the product, each given as module.NAME=JSON."""
    for setting in settings:
        name, _, value = setting.partition("=")
        module, _, constant = name.rpartition(".")
        getattr(owner := import_module(f"unfringe.{module}"), constant)  # it must exist
        setattr(owner, constant, json.loads(value))


def _home(name: str) -> Path:
    """The baseline that holds this row."""
    homes = {"optical": optical.BASELINE, "lines": BASELINE.with_name("lines.json")}
    return homes.get(name.partition("/")[0], BASELINE)


def main() -> None:
    """Run, print the table and what got worse, and leave the rows in benchmarks/out."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", default="11000:11200", help="FIRST:END of the random draws")
    parser.add_argument(
        "--parts",
        default="draws,flaws,calibration,lines,paper,real",
        help="of those, optical and errors",
    )
    parser.add_argument("--baseline", type=Path, help="the rows to compare with")
    parser.add_argument("--workers", type=int, help="processes; by default one for each core")
    parser.add_argument("--save", action="store_true", help="add these rows to the baseline")
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        help="try a constant: methods.radio.evidence.folds.RUNG=2",
    )
    options = parser.parse_args()
    seeds = range(*map(int, options.seeds.split(":")))
    parts = {
        "draws": lambda: [f"draw/{seed}" for seed in seeds],
        "flaws": lambda: [f"flaws/{seed}" for seed in seeds[:SEVERAL]],
        "lines": lambda: [f"lines/{seed}" for seed in seeds[: lines.COUNT]],
        "optical": lambda: [f"optical/{seed}" for seed in seeds],
        "calibration": lambda: [f"calibration/{seed}" for seed in seeds[: calibration.COUNT]],
        "errors": lambda: coverage.names(seeds),
        "paper": files.paper_names,
        "real": files.real_names,
    }
    names = [name for part in options.parts.split(",") for name in parts[part]()]
    homes = {name: options.baseline or _home(name) for name in names}
    baseline = {name: row for path in set(homes.values()) for name, row in load(path).items()}
    with ProcessPoolExecutor(
        options.workers, initializer=override, initargs=(options.set,)
    ) as pool:
        done = pool.map(run, names, [baseline.get(name, {}) for name in names])
        rows = {}
        for name, row in zip(names, done, strict=True):
            rows[name] = row
            save(rows, OUT / "validation.json")  # so that a run which is cut short leaves its rows
    if errors := [rows.pop(name) for name in names if name.startswith("errors/")]:
        print(*coverage.summary(errors), sep="\n")
    if not rows:
        return
    worse = list(regressions(rows, baseline))
    compared = len(rows.keys() & baseline.keys())
    print(*summary(rows), f"\n{len(worse)} of {compared} are worse than in the baseline.", sep="\n")
    print(*worse, sep="\n")
    for path in set(homes.values()) if options.save else ():
        save(load(path) | {name: rows[name] for name in rows if homes[name] == path}, path)


if __name__ == "__main__":
    main()
