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
    data: Path | None = None,
    output: Output = None,
    json: bool = False,
    overwrite: bool = False,
) -> None:
    """Repeat the main experiment of a paper, and show our figures beside the published ones.

    Args:
        paper: carrillo (purify), birdi (trilinear), auria (tensor), thiebaut (point-sources) or
            moscoso (gelma).
        full: The paper's sizes and more trials: minutes, where the quick form takes seconds.
        data: A folder with the paper's own images; by default $UNFRINGE_DATA. Without them,
            generated skies are used.
        output: Also draw the tables as a figure, in this PNG file.
        json: Print one JSON object.
        overwrite: Replace an existing figure.
    """
    from unfringe.io.files import check_writable
    from unfringe.reproduce.tables import Experiment, lines, write_figure

    found = [
        name
        for name, title in _PAPERS.items()
        if len(paper) > 4 and paper.lower().removesuffix(".txt") in title
    ]
    if len(found) != 1:
        raise UnfringeError(f"there is no paper '{paper}'; use one of {', '.join(_PAPERS)}")
    if output:
        check_writable(output, overwrite)
    folder = data or (
        Path(os.environ["UNFRINGE_DATA"]) if os.environ.get("UNFRINGE_DATA") else None
    )
    with progress_bar() as progress:
        tables = import_module(f"unfringe.reproduce.{found[0]}").run(
            Experiment(full, folder, progress)
        )
    if json:
        print_json({"paper": found[0], "full": full, "tables": [asdict(table) for table in tables]})
    for line in [] if json else lines(tables):
        say(line)
    if output:
        write_figure(tables, output, overwrite)
