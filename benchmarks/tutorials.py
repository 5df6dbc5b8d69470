"""Renews what the tutorials print and show, by running them on their public files.

    python benchmarks/tutorials.py [PAGE ...]

Read each page afterwards: its prose speaks of that output.
"""

import ast
import io
import json
import os
import re
import shutil
import sys
import tarfile
import tempfile
from contextlib import chdir, redirect_stderr, redirect_stdout
from pathlib import Path

from PIL import Image

import unfringe
from unfringe.cli.main import run
from unfringe.report.pictures import figure_bytes
from unfringe.report.whole import whole_figures

ROOT = Path(__file__).resolve().parents[1]
sys.path.append(str(ROOT / "tests"))
from manual import BLOCK, run_block  # noqa: E402

PAGES = ROOT / "docs" / "tutorials"
#: For each page: its public file, the name that the page gives it, and the result that it shows.
TUTORIALS = {
    "jet": ("radio/3C111_U.uvf", "jet.uvfits", "jet"),
    "disc": ("radio/HD142527_band9.ms.tar.gz", "disc.ms", "disc"),
    "line-cube": ("", "", "both"),
    "companion": ("oifits/bet_Ari_MIRCX.fits", "star.oifits", "binary"),
    "star-field": ("oifits/cluster-phaseref.oifits", "cluster.oifits", "field"),
}
STAND_IN = re.compile(r"### Without the file.*?\n## ", re.S)
EXAMPLE = re.compile(BLOCK.pattern + r"(\n\n```text\n.*?```)?", re.S)


def fetch(public: str, name: str) -> None:
    source = Path(os.environ["UNFRINGE_DATA"]) / public
    if public.endswith(".tar.gz"):
        with tarfile.open(source) as archive:
            archive.extractall(filter="data")
        Path(source.name.removesuffix(".tar.gz")).rename(name)
    elif public:
        shutil.copy(source, name)


def command(*words: str) -> None:
    if run(list(words)):
        raise RuntimeError(f"unfringe {' '.join(words)} failed")


def with_output(text: str) -> str:
    """The page, with what each example prints in the text block that follows it."""
    skipped, names = STAND_IN.search(text), {}

    def renewed(found: re.Match) -> str:
        if skipped and skipped.start() < found.start() < skipped.end():
            return found[0]
        with redirect_stdout(io.StringIO()) as printed, redirect_stderr(printed):
            run_block(found[1], found[2], command, names)
        # On a terminal the stages are a progress bar, which vanishes.
        lines = (line.rstrip() for line in printed.getvalue().splitlines())
        shown = "".join(f"{line}\n" for line in lines if not line.endswith("..."))
        return f"```{found[1]}\n{found[2]}```" + f"\n\n```text\n{shown}```" * bool(found[3])

    return EXAMPLE.sub(renewed, text)


def save_picture(result: str, path: Path) -> None:
    """The main picture, or the summary of a line, in few colours so that the file is small."""
    line = dict(whole_figures(unfringe.read_result(f"{result}.fits"))).get("Across the channels")
    picture = Image.open(io.BytesIO(figure_bytes(line)) if line else f"{result}.png")
    picture.convert("RGB").quantize(255, Image.Quantize.FASTOCTREE).save(path, optimize=True)


def cell_outputs(source: str, names: dict) -> list[dict]:
    """What a notebook would show: the printed text, and any result that the cell ends with."""
    *body, last = ast.parse(source).body
    with redirect_stdout(io.StringIO()) as printed:
        exec(ast.unparse(body if isinstance(last, ast.Expr) else [*body, last]), names)
        value = eval(ast.unparse(last), names) if isinstance(last, ast.Expr) else None
    text = printed.getvalue()
    outputs = [{"output_type": "stream", "name": "stdout", "text": text}] if text else []
    if value is not None:
        data = {"text/html": value._repr_html_(), "text/plain": repr(value)}
        outputs.append({"output_type": "display_data", "metadata": {}, "data": data})
    return outputs


def renew_notebook(path: Path) -> None:
    notebook, names = json.loads(path.read_text("utf-8")), {}
    cells = (cell for cell in notebook["cells"] if cell["cell_type"] == "code")
    for count, cell in enumerate(cells, 1):
        cell |= {"execution_count": count, "outputs": cell_outputs("".join(cell["source"]), names)}
    path.write_text(json.dumps(notebook, indent=1, ensure_ascii=False) + "\n", "utf-8")


def renew(name: str) -> None:
    public, local, result = TUTORIALS[name]
    page = PAGES / f"{name}.md"
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        fetch(public, local)
        page.write_text(with_output(page.read_text("utf-8")), "utf-8")
        save_picture(result, page.with_suffix(".png"))
        if page.with_suffix(".ipynb").exists():
            renew_notebook(page.with_suffix(".ipynb"))


if __name__ == "__main__":
    for chosen in sys.argv[1:] or TUTORIALS:
        renew(chosen)
