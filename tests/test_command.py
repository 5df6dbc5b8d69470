import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from reference import blobs, radio_data

import unfringe


@pytest.mark.parametrize(
    ("kind", "method"),
    [("radio", "sara"), ("optical", "closure"), ("stars", "sources"), ("array", "gelma")],
)
def test_each_demo_writes_a_good_image_and_a_report(cli, kind, method):
    facts = cli("demo", kind, "--json")
    assert facts["method"] == method and facts["converged"] and max(facts["chi2"].values()) < 1.2
    files = facts["files"]
    assert (
        cli(
            "compare", files["image"], files["truth"], "--json", *["--align"] * (kind == "optical")
        )["correlation"]
        > 0.98
    )
    assert Path(files["picture"]).read_bytes().startswith(b"\x89PNG") and "Please cite" in Path(
        files["report"]
    ).read_text("utf-8")


def test_the_recorded_command_repeats_the_run(cli):
    unfringe.write(radio_data(blobs()), "my data.csv")
    cli(
        "image",
        "my data.csv",
        "--size",
        "40x32",
        "--pixel",
        "1asec",
        "--no-positivity",
        "--robust=-1",
        "--no-report",
    )
    first = unfringe.read_result("my data.image.fits")
    assert first.image.shape == (32, 40)
    cli(*shlex.split(first.command)[1:], "--overwrite")
    np.testing.assert_allclose(
        unfringe.read_result("my data.image.fits").image, first.image, atol=1e-5
    )


def test_nothing_is_replaced_without_overwrite_and_an_input_never(cli):
    unfringe.write(radio_data(blobs()), "a.fits")
    Path("out.html").write_text("mine")
    assert "out.html: it exists already" in cli.fails("image", "a.fits", "-o", "out.fits")
    assert "is an input" in cli.fails("image", "a.fits", "-o", "a.fits", "--overwrite")
    assert Path("out.html").read_text() == "mine" and not Path("out.fits").exists()


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("image gone.csv", "gone.csv: no such file"),
        ("image .", "folder"),
        ("image sky.fits", "it is an image"),
        ("image a.csv --method clean", "no method 'clean'"),
        ("image a.csv --method am", "does not take radio"),
        ("image a.csv --method closure", "time and stations"),
        ("image a.csv --star", "does not use --star"),
        ("image a.csv --cube", "frequency column"),
        ("image a.csv --pixel 3", "a number and a unit"),
        ("image a.csv --pixel 0mas", "positive angle"),
        ("image a.csv --size big", "--size big"),
        ("image a.csv --uncertainty 1", "at least 2"),
        ("image a.csv --threads 0", "--threads is 0"),
        ("image a.csv --colour red", "--colour"),
        ("image a.csv -o nowhere/out.fits", "does not exist"),
        ("image a.csv -o out.png", "end its name in .fits"),
        ("simulate sky.fits -o out.oifits", "end it in .csv"),
        ("compare a.csv sky.fits", "not a FITS file"),
        ("flux sky.fits", "not a result"),
        ("reproduce einstein", "no paper"),
    ],
)
def test_a_mistake_gets_one_message_and_leaves_nothing(cli, words, cause):
    unfringe.write(radio_data(blobs(), 100), "a.csv")
    unfringe.write(unfringe.Sky(blobs()), "sky.fits")
    assert cause in cli.fails(*words.split())
    assert sorted(path.name for path in Path().iterdir()) == ["a.csv", "sky.fits"]


def test_simulate_gives_the_input_snr_that_was_asked_for():
    noisy, clean = (
        unfringe.simulate(blobs(), "random:5000", isnr=isnr, seed=3) for isnr in (30, np.inf)
    )
    noise = noisy.values - clean.values
    assert 20 * np.log10(np.linalg.norm(clean.values) / np.linalg.norm(noise)) == pytest.approx(
        30, abs=0.2
    )
    assert noise.real.std() == pytest.approx(noisy.sigma[0], rel=0.03)


def test_help_loads_no_numerical_library():
    code = (
        "import sys; from unfringe.cli.main import run; run(['image', '--help']); "
        "sys.exit('numpy' in sys.modules)"
    )
    assert (
        "--pixel"
        in subprocess.run(
            [sys.executable, "-c", code], check=True, capture_output=True, text=True
        ).stdout
    )


def test_every_public_name_loads():
    assert all(getattr(unfringe, name) for name in unfringe.__all__)
