"""The companion search: false alarms, completeness, and `fit` beside PMOIRED.

`peer` needs PMOIRED_PYTHON, the Python of an environment that has the package pmoired.
"""

import json
import os
import subprocess
import time
from dataclasses import replace

import numpy as np
from common import main, public

import unfringe
from unfringe.methods.optical.sky.shapes import outline
from unfringe.model.job import Job
from unfringe.model.optical import OpticalData
from unfringe.model.units import MAS
from unfringe.operators.components import Source

#: Real coverages, bandwidths and error bars: PIONIER, PIONIER with MIRC-X, and an aperture mask.
COVERAGES = ("AlphaCenA.oifits", "2019_v1295Aql.WL_SMOOTH.A.oifits", "aperture-mask.oifits")


def observed(
    plan: OpticalData, sources: list[Source], shared: float, generator: np.random.Generator
) -> OpticalData:
    """V² and closure phases, with a further error of `shared` σ common to each spectrum."""
    parts = {}
    for kind in ("vis2", "t3phi"):
        one = plan.observables[kind]
        at = one.u.ravel(), one.v.ravel(), one.band.repeat(one.u.shape[1])
        legs = sum(s.flux * s.visibilities(*at)[0] + 0j for s in sources).reshape(one.u.shape)
        clean = np.abs(legs[:, 0]) ** 2 if kind == "vis2" else np.angle(legs.prod(axis=1))
        # These errors belong to other stars, so only their median is kept.
        sigma = np.full(len(one), max(np.median(one.sigma), 0.01 * (kind == "vis2")))
        common = shared * generator.standard_normal(one.record.max() + 1)[one.record]
        value = clean + sigma * (generator.standard_normal(len(one)) + common)
        parts[kind] = replace(one, value=value, sigma=sigma)
    return replace(plan, observables=parts)


def false_alarms() -> None:
    """Images of 100 single stars. Half have errors of calibration that their error bars omit."""
    generator, plans = (
        np.random.default_rng(0),
        [unfringe.read(public(f"oifits/{n}")) for n in COVERAGES],
    )
    false = 0
    for trial in range(100):
        plan = plans[(0, 0, 2, 0, 1)[trial % 5]]
        size = plan.fringe * generator.uniform(0.1, 1.1)
        star = Source("limb", size=size, shape=generator.uniform(0, 0.4))
        data = observed(plan, [star], 1.5 * (trial % 2), generator)
        result = unfringe.image(data, starts=2, threads=1)
        if found := [one for one in result.components if "significance" in one.more]:
            false += 1
            print(trial, found[0].flat())
    print(f"{false} of 100 single stars got a companion")


def completeness() -> None:
    """Companions of a 1 mas star, 5 to 80 mas away, on the PIONIER coverage; and the time taken."""
    generator, plan = np.random.default_rng(1), unfringe.read(public(f"oifits/{COVERAGES[0]}"))
    for flux in (0.002, 0.005, 0.01, 0.1, 0.45):
        found, began = 0, time.process_time()
        for _ in range(20):
            place = 5 * 16 ** generator.random() * np.exp(2j * np.pi * generator.random()) * MAS
            pair = [
                Source("disc", 1 - flux, size=MAS),
                Source("point", flux, 0, place.real, place.imag),
            ]
            sources = outline(observed(plan, pair, 0, generator), Job()).kept.sources[1:]
            points = [one.east + 1j * one.north for one in sources if one.kind != "background"]
            found += len(points) == 1 and abs(points[0] - place) < plan.fringe / 3
        print(f"{flux:.1%}: {found} of 20; {(time.process_time() - began) / 20:.2f} s each")
    limits = unfringe.fit(observed(plan, [Source("disc", size=MAS)], 0, generator), "disc").tables[
        "limits"
    ]
    within = (limits["separation_mas"] > 5) & (limits["separation_mas"] < 80)
    print(f"stated limit: {np.median(limits['flux'][within]):.2%}")


_PEER = """
import json, sys, time, warnings
import matplotlib; matplotlib.use("agg")
import pmoired
path, model, fixed, grid = json.loads(sys.argv[1])
oi = pmoired.OI(path, verbose=False)
oi.setupFit({"obs": ["V2", "T3PHI"]})
began = time.process_time()
if grid:
    oi.gridFit({"grid": grid}, model=model, doNotFit=fixed, multi=False, verbose=0)
else:
    oi.doFit(model, doNotFit=fixed, verbose=0)
print("\\n" + json.dumps([time.process_time() - began, oi.bestfit["chi2"], oi.bestfit["best"]]))
"""


def peer() -> None:
    """The same V² and closure phases. PMOIRED starts from the answer, or searches a small box."""

    def pair(east: float, north: float, size: float) -> dict[str, float]:
        return {"a,ud": size, "a,f": 1, "b,ud": 0.6, "b,f": 0.1, "b,x": east, "b,y": north}

    box = {"b,x": (41, 43, 1), "b,y": (3, 5, 1)}
    for name, ours, model, grid in (
        ("AlphaCenA.oifits", "disc", {"ud": 8.3}, None),
        ("AlphaCenA.oifits", "limb", {"diam": 8.5, "alpha": 0.14, "profile": "$MU**$alpha"}, None),
        ("2008-Contest_Binary.oifits", "binary", pair(2.5, 4.33, 1.2), None),
        ("bet_Ari_MIRCX.fits", "binary", pair(41.9, 4.2, 1.1), None),
        ("bet_Ari_MIRCX.fits", "binary", pair(41.9, 4.2, 1.1), box),
    ):
        path = public(f"oifits/{name}")
        data, began = unfringe.read(path, observables="vis2,t3phi"), time.process_time()
        result = unfringe.fit(data, ours, bootstrap=0, background=False)
        numbers = {k: round(v, 4) for k, v in result.parameters.items() if "error" not in k}
        print(f"{name} {ours}: {time.process_time() - began:.2f} s; {result.chi2}; {numbers}")
        task = json.dumps([str(path), model, ["a,f"] if "a,f" in model else [], grid])
        line = [os.environ["PMOIRED_PYTHON"], "-c", _PEER, task]
        done = subprocess.run(line, capture_output=True, text=True, check=False)
        print(
            "  PMOIRED:",
            (done.stderr if done.returncode else done.stdout).splitlines()[-1],
            flush=True,
        )


if __name__ == "__main__":
    main(false_alarms=false_alarms, completeness=completeness, peer=peer)
