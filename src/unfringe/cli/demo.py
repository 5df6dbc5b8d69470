"""`unfringe demo`."""

from dataclasses import replace
from pathlib import Path
from typing import Literal

from unfringe.cli.options import Output
from unfringe.cli.terminal import print_result, progress_bar, say


def _free_folder(kind: str) -> Path:
    names = (
        Path(f"unfringe-{kind}" + (f"-{number}" if number > 1 else ""))
        for number in range(1, 10**6)
    )
    return next(name for name in names if not name.exists())


def demo(
    kind: Literal["radio", "optical", "stars", "array"] = "radio",
    /,
    *,
    output: Output = None,
    seed: int = 0,
    json: bool = False,
    overwrite: bool = False,
) -> None:
    """Observe a made-up sky and image it. No data are needed.

    Args:
        kind: Which kind of instrument.
        output: The folder for the truth, the data, the image and the report. By default a new one.
        seed: Seed of the sky and the noise.
        json: Print the outcome as one JSON object.
        overwrite: Replace existing files in that folder.
    """
    import shlex

    import numpy as np

    from unfringe.api.files import read, write
    from unfringe.api.imaging import image
    from unfringe.api.scoring import compare
    from unfringe.io.files import check_writable, make_folder
    from unfringe.report.products import Products
    from unfringe.simulation.scenes import SCENES

    folder = make_folder(output or _free_folder(kind))
    suffix = {"radio": "uvfits", "array": "npz"}.get(kind, "oifits")
    paths = {"truth": folder / "truth.fits", "data": folder / f"data.{suffix}"}
    products = Products(folder / "image.fits", overwrite)
    for path in (paths | products.paths).values():
        check_writable(path, overwrite)
    sky, data = SCENES[kind](np.random.default_rng(abs(seed)))
    write(sky, paths["truth"], overwrite=overwrite)
    write(
        replace(data, observation=replace(data.observation, target=f"{kind} demo")),
        paths["data"],
        overwrite=overwrite,
    )
    grid = {
        "radio": {"size": "256", "pixel": "3arcsec"},
        "stars": {"size": "64", "pixel": "1mas"},
    }.get(kind, {})
    with progress_bar() as progress:
        result = image(read(paths["data"]), progress=progress, **grid)  # type: ignore[arg-type]
    words = [
        "unfringe",
        "image",
        str(paths["data"]),
        *(f"--{name}={value}" for name, value in grid.items()),
    ]
    result = replace(result, command=shlex.join(words))
    paths |= products.write(result)
    print_result(result, paths, json)
    score = compare(result, sky, align=kind == "optical")
    say(
        f"Against the truth: {score['snr_db']:.1f} dB, correlation "
        f"{score['correlation']:.4f}. Open {paths['report']}",
        json,
    )
