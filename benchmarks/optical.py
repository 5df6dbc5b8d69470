"""The closure method on the contests and on real data; its scaling; and M87."""

import resource
import time
import tracemalloc
from itertools import combinations

import numpy as np
from common import OUT, UNFRINGE, command, main, public, timed
from matplotlib.figure import Figure
from ring import measure_ring

import unfringe
from unfringe.model.result import Result
from unfringe.model.units import MAS
from unfringe.report.pictures import draw_map
from unfringe.report.view import stretch
from unfringe.simulation import coverages, skies


def contest() -> None:
    """The 2004 contest with no options, from five seeds."""
    data = unfringe.read(public("oifits/2004-data1.oifits"))
    results = [unfringe.image(data, seed=seed) for seed in range(5)]
    for result in results:
        score = unfringe.compare(
            result, public("images/2004true.fits"), align=True, pixel="0.101mas"
        )
        print(f"{result!r}; {result.seconds:.1f} s; correlation {score['correlation']:.4f}")
    print(
        "seeds agree to",
        min(
            unfringe.compare(*pair, align=True)["correlation"] for pair in combinations(results, 2)
        ),
    )
    for method in ("trilinear", "am"):
        result = unfringe.image(data, method=method)
        score = unfringe.compare(
            result, public("images/2004true.fits"), align=True, pixel="0.101mas"
        )
        print(f"{result!r}; {result.seconds:.1f} s; correlation {score['correlation']:.4f}")


def binary(result: Result) -> str:
    """Separation and position angle of the two brightest objects."""
    place, image = (result.grid.north[:, None] + 1j * result.grid.east) / MAS, result.image
    near = np.abs(place - place.flat[image.argmax()]) < 1.5
    faint = np.abs(place - place.flat[(image * ~near).argmax()]) < 1
    offset = np.average(place[faint], weights=image[faint]) - np.average(
        place[near], weights=image[near]
    )
    return (
        f"{abs(offset):.3f} mas at {np.degrees(np.angle(offset)):.1f}°, ratio "
        f"{image[near].sum() / image[faint].sum():.1f}"
    )


def real() -> None:
    """Real files and M87, with a sheet of their pictures."""
    stems = ("2004-data2", "2008", "contest-2008", "bet_Ari", "betlyr", "pigru", "AZCYG", "2019")
    cases = [(f"oifits/{stem}", {}) for stem in (*stems, "AlphaCen", "aperture", "Object1")]
    cases += [
        (f"radio/SR1_M87_2017_{day}", {"method": "closure"})
        for day in ("095_lo", "095_hi", "101_lo", "101_hi")
    ]
    figure = Figure((16, 9.6), layout="constrained")
    for axes, (stem, options) in zip(figure.subplots(3, 5).flat, cases, strict=True):
        path = next(public("").glob(stem + "*"))
        data, began = unfringe.read(path), time.process_time()
        result = unfringe.image(data, threads=1, **options)
        seconds = time.process_time() - began
        extra = str({k: round(v, 3) for k, v in result.parameters.items() if "error" not in k})
        extra = binary(result) if "/2008" in stem else extra
        if "M87" in stem:
            extra = "ring {:.1f} µas, south / north {:.2f}, centre / ring {:.2f}".format(
                *measure_ring(result.image, result.grid.pixel / MAS * 1e3)
            )
        print(f"{path.name}: {result!r}; {seconds:.1f} s; {extra}", *result.warnings, flush=True)
        image = result.maps.get("extended", result.image)
        image = image.mean(axis=0) if image.ndim == 3 else image
        draw_map(axes, result, image, stretch("root", image))
        axes.set_title(path.name[:20].split(".")[0])
    figure.savefig(OUT / "optical.png", dpi=70)


def whole_command() -> None:
    """CPU seconds of the command on the 2004 contest, start-up included; the least of three."""
    for extra in ([], ["--no-report"], ["--method=closure"], ["--method=closure", "--no-report"]):
        times = []
        for _ in range(3):
            before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
            words = public("oifits/2004-data1.oifits"), "-o", OUT / "2004.fits", "--overwrite"
            command(*UNFRINGE, "image", *words, *extra)
            times.append(sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before)
        print(f"{min(times):.2f} s", *extra)


def scaling() -> None:
    """Ten times the data, on one grid."""
    sky = unfringe.Sky(skies.lopsided_ring(64), 0.2 * MAS)
    for steps in (10, 10, 100):  # the first run warms up
        plan = coverages.optical_tracks(
            coverages.y_array(170)[[2, 8, 13, 17, 21, 26]],
            np.linspace(1.5e-6, 1.75e-6, 10),
            7,
            steps,
            (1, 0.8),
        )
        data = unfringe.simulate(sky, plan, isnr=25)
        seconds = timed(lambda data=data: unfringe.image(data, size=64, pixel="0.2mas"))[1]
        tracemalloc.start()
        unfringe.image(data, size=64, pixel="0.2mas", iterations=3, starts=2)
        print(
            f"{len(data)} data: {seconds:.1f} s, "
            f"{tracemalloc.get_traced_memory()[1] / 1e6:.0f} MB of arrays"
        )
        tracemalloc.stop()


if __name__ == "__main__":
    main(contest=contest, real=real, whole_command=whole_command, scaling=scaling)
