"""Switches off each heuristic in turn, on the runs of the validation suite in which it acted.

    python benchmarks/ablate.py [NAME ...] [--most 12] [--rows FILE]

The rows must be those of the present code. In all other runs the heuristic changes nothing.
"""

import argparse
from concurrent.futures import ProcessPoolExecutor
from itertools import repeat
from pathlib import Path

from validate import judged  # first, as it limits the threads of NumPy
from validation.heuristics import HEURISTICS, without
from validation.tables import BASELINE, Row, load, outcome, regressions

#: Runs that took more CPU seconds than this are left out.
_SLOW = 20


def run_without(heuristic: str, name: str, before: Row) -> Row:
    with without(heuristic):
        return judged(name, before)


def told(old: dict[str, Row], new: dict[str, Row]) -> str:
    gains = [new[name]["db"] - row["db"] for name, row in old.items() if "db" in row] or [0]
    right, silent = (
        " → ".join(str(sum(outcome(row) in kinds for row in rows.values())) for rows in (old, new))
        for kinds in (("right", "false alarm"), ("silently wrong",))
    )
    cpu = sum(row["cpu"] for row in new.values()) / sum(row["cpu"] for row in old.values())
    return (
        f"right {right}, silent {silent}, {sum(gains) / len(gains):+.1f} dB "
        f"({min(gains):+.1f} to {max(gains):+.1f}), {cpu:.2f} of the time"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", help=f"of {', '.join(HEURISTICS)}; by default all")
    parser.add_argument("--most", type=int, default=12, help="runs for each heuristic")
    parser.add_argument("--rows", type=Path, default=BASELINE, help="a run of validate.py")
    options = parser.parse_args()
    rows = load(options.rows)
    with ProcessPoolExecutor() as pool:
        for heuristic in options.names or HEURISTICS:
            acted = [name for name, row in rows.items() if heuristic in row.get("acted", ())]
            quick = [name for name in acted if rows[name]["cpu"] < _SLOW]
            old = {name: rows[name] for name in quick[:: -(-len(quick) // options.most) or 1]}
            done = pool.map(run_without, repeat(heuristic), old, old.values())
            new = dict(zip(old, done, strict=True))
            print(f"{heuristic}: acted in {len(acted)}; without it in {len(old)}:", end=" ")
            print(told(old, new) if old else "", *regressions(new, old), sep="\n    ", flush=True)


if __name__ == "__main__":
    main()
