"""`unfringe reproduce`."""

import os
from dataclasses import asdict
from importlib import import_module
from pathlib import Path

from unfringe.cli.options import Output
from unfringe.cli.terminal import print_json, progress_bar, say
from unfringe.model.errors import UnfringeError

_PAPERS = {
    "carrillo": "carrillo-2014-purify",
    "birdi": "birdi-2017-trilinear",
    "auria": "auria-2014-tensor",
    "thiebaut": "thiebaut-2013-point-sources",
    "moscoso": "moscoso-2012-gelma",
}


def reproduce(
    paper: str,
    /,
    *,
    full: bool = False,
    only: str | None = None,
    trials: int | None = None,
    data: Path | None = None,
    output: Output = None,
    json: bool = False,
    overwrite: bool = False,
) -> None:
    """Repeat the experiments of a paper, and show our figures beside the published ones.

    Args:
        paper: carrillo (purify), birdi (trilinear), auria (tensor), thiebaut (point-sources) or
            moscoso (gelma).
        full: The paper's sizes and more trials: minutes, where the quick form takes seconds.
        only: Run only these of the paper's experiments, by name and with commas.
        trials: How many draws of the data to average over, where the paper has a curve or a mean.
        data: A folder with the paper's own images; by default $UNFRINGE_DATA. Without them,
            generated skies are used.
        output: Also draw the images beside their truths, and the curves, in this PNG file.
        json: Print one JSON object.
        overwrite: Replace an existing figure.
    """
    from unfringe.io.files import atomically, check_writable
    from unfringe.reproduce.experiment import Experiment, run
    from unfringe.reproduce.tables import lines

    found = [
        name
        for name, title in _PAPERS.items()
        if len(paper) > 4 and paper.lower().removesuffix(".txt") in title
    ]
    if len(found) != 1:
        raise UnfringeError(f"there is no paper '{paper}'; use one of {', '.join(_PAPERS)}")
    if trials is not None and trials < 1:
        raise UnfringeError(f"--trials is {trials}; give one or more")
    if output:
        check_writable(output, overwrite)
    folder = data or (
        Path(os.environ["UNFRINGE_DATA"]) if os.environ.get("UNFRINGE_DATA") else None
    )
    parts = import_module(f"unfringe.reproduce.{found[0]}").PARTS
    with progress_bar() as progress:
        findings = run(parts, Experiment(full, folder, progress, trials), only)
    tables = [*findings.tables, findings.summary]
    if json:
        print_json({"paper": found[0], "full": full, "tables": [asdict(table) for table in tables]})
    for line in [] if json else lines(tables):
        say(line)
    if output:
        from unfringe.report.pictures import figure_bytes
        from unfringe.reproduce.drawing import draw

        with atomically(output, overwrite) as scratch:
            scratch.write_bytes(figure_bytes(draw(findings)))
