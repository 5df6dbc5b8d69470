"""Ellipses and photocentres beside PMOIRED, and the errors of orbits and photocentres.

`ellipse` and `photocentres` need PMOIRED_PYTHON, the Python of an environment that has pmoired.
"""

import json
import os
import subprocess
import sys
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from common import OUT, main, public

import unfringe

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import optical_skies as skies

#: Each task is a set-up, a first model and the names that are held; the answer is each best fit.
_PEER = """
import json, sys
import matplotlib; matplotlib.use("agg")
import pmoired
from astropy.coordinates import EarthLocation as Site  # whose list of sites would be downloaded
Site.of_site = lambda *_, **__: Site.from_geodetic(-70.4045, -24.6273, 2635)
files, tasks = json.loads(sys.stdin.read())
oi, found = pmoired.OI(files, verbose=False), []
for setup, model, fixed in tasks:
    oi.setupFit(setup)
    oi.doFit(model, doNotFit=fixed, verbose=0)
    found.append([oi.bestfit["best"], oi.bestfit["uncer"]])
print("\\n" + json.dumps(found))
"""


def _pmoired(files: list[Path], tasks: list) -> list:
    task = json.dumps([list(map(str, files)), tasks])
    line = [os.environ["PMOIRED_PYTHON"], "-c", _PEER]
    done = subprocess.run(line, input=task, capture_output=True, text=True, check=False)
    if done.returncode:
        sys.exit(done.stderr[-2000:])
    return json.loads(done.stdout.splitlines()[-1])


def ellipse() -> None:
    """A simulated star of 3.0 by 2.4 mas at 37°. PMOIRED starts near the answer."""
    star, turn = skies.disc(3), np.exp(1j * np.radians(37))

    def sky(u: np.ndarray, v: np.ndarray, wave: np.ndarray) -> np.ndarray:
        along = (v + 1j * u) / turn
        return star(along.real, 0.8 * along.imag) + 0j

    unfringe.write(skies.night(sky, smear=False), path := OUT / "oblate.oifits", overwrite=True)
    found = unfringe.fit(unfringe.read(path, observables="vis2"), "ellipse", bootstrap=0).parameters
    start = {"ud": 2.8, "incl": 30, "projang": 50}
    ((best, error),) = _pmoired([path], [({"obs": ["V2"]}, start, [])])
    for ours, theirs in zip(
        ("diameter_mas", "inclination_deg", "major_axis_deg"), start, strict=True
    ):
        print(
            f"{ours}: {found[ours]:.4f} ± {found[ours + '_error']:.4f}; "
            f"PMOIRED {best[theirs]:.4f} ± {error[theirs]:.4f}"
        )


def photocentres() -> None:
    """HD 58647. PMOIRED fits the place of a point to each channel's differential phases.

    Its point is far brighter than the rest in that channel, so that its place is the photocentre.
    """
    files, free = sorted(public("oifits/HD58647").iterdir()), [(2.16, 2.163), (2.169, 2.172)]
    continuum = ",".join(f"{low}um:{high}um" for low, high in free)
    data = unfringe.read(files, wavelengths="2.160um:2.172um", continuum=continuum)
    table = unfringe.fit(data, "point+gaussian", bootstrap=0).tables["photocentre"]
    rows = np.flatnonzero(np.abs(table["wavelength"] - 2.1662e-6) < 1.3e-9)
    tasks = []
    for wave in 1e6 * table["wavelength"][rows]:
        model = {"a,ud": 0, "b,ud": 0, "b,x": 0.02, "b,y": 0.02, "b,f": 0}
        model |= {"b,line_0_f": 1e4, "b,line_0_wl0": wave, "b,line_0_gaussian": 0.3}
        ranges = [*free, (wave - 1e-4, wave + 1e-4)]
        setup = {"obs": ["DPHI"], "wl ranges": ranges, "continuum ranges": free, "DPHI order": 1}
        tasks.append((setup, model, [name for name in model if name not in ("b,x", "b,y")]))
    theirs = np.array([(best["b,x"], best["b,y"]) for best, _ in _pmoired(files, tasks)])
    ours = np.column_stack([table["east_mas"], table["north_mas"]])[rows]
    print(np.column_stack([1e6 * table["wavelength"][rows], ours, theirs]).round(4))
    print(f"they differ by at most {1e3 * np.abs(ours - theirs).max():.1f} µas")


def line_errors() -> None:
    """Twenty nights of the tests' line, whose phases are good to 0.3°."""
    sys.path.append(str(Path(skies.__file__).parent / "optical"))
    from test_lines import REST, observed, true_photocentre

    errors, scores = [], []
    for seed in range(100, 120):
        seen = replace(
            observed(seed).observation, velocities=True, rest_frequency=299_792_458 / REST
        )
        data = replace(observed(seed), observation=seen)
        table = unfringe.fit(data, "point", bootstrap=0, search="5mas").tables["photocentre"]
        errors.append(table["east_mas"] - true_photocentre(table["wavelength"]))
        scores.append(errors[-1] / table["east_mas_error"])
    print(
        f"worst {1e3 * np.abs(errors).max():.1f} µas; rms {np.std(scores):.2f} of the stated errors"
    )


def orbits() -> None:
    """Twenty random orbits of a 3% companion, each seen on eight random nights within 400 days."""
    names = ["period_days", "eccentricity", "periastron_mjd", "semi_major_axis_mas"]
    names += ["inclination_deg", "node_deg", "periastron_argument_deg"]
    scores = []
    for seed in range(100, 120):
        rng = np.random.default_rng(seed)
        true = rng.uniform([20, 0.1, 60_100, 6, 20, 5, 0], [500, 0.7, 60_300, 14, 160, 175, 360])
        days = np.sort(rng.choice(400, 8, replace=False))

        def sky(day: int, true: np.ndarray = true) -> Any:
            return skies.binary(0.03, *skies.kepler(60_000 + day, *true))

        result = unfringe.fit(skies.nights(sky, days, steps=3, seed=seed), "orbit", bootstrap=0)
        found, error = (
            np.array([result.parameters[n + end] for n in names]) for end in ("", "_error")
        )
        found[2] -= found[0] * round((found[2] - true[2]) / found[0])
        found[6] -= 360 * round((found[6] - true[6]) / 360)
        scores.append((found - true) / error)
        print(
            seed,
            scores[-1].round(1),
            result.verdict,
            [one.kind for one in result.diagnostics],
            flush=True,
        )
    print("within 1, 2 and 3σ:", [f"{np.mean(np.abs(scores) < k):.0%}" for k in (1, 2, 3)])


if __name__ == "__main__":
    main(ellipse=ellipse, photocentres=photocentres, line_errors=line_errors, orbits=orbits)
