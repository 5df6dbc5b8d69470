import json
import os
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, settings
from threadpoolctl import threadpool_limits

from unfringe.cli.main import run

settings.register_profile(
    "quick", derandomize=True, deadline=None, database=None, max_examples=25,
    suppress_health_check=list(HealthCheck),
)  # fmt: skip
settings.load_profile("quick")
# The tests run side by side, and idle BLAS threads would spin on each other's cores.
os.environ["OPENBLAS_NUM_THREADS"] = "1"
threadpool_limits(1)


@pytest.fixture
def rng():
    return np.random.default_rng(7)


@pytest.fixture(scope="session")
def public():
    """The folder of public data."""
    if not os.environ.get("UNFRINGE_DATA"):
        pytest.skip("UNFRINGE_DATA is not set")
    return Path(os.environ["UNFRINGE_DATA"]).resolve()


class Command:
    """Runs the command in this process, in an empty folder."""

    def __init__(self, capsys):
        self.capsys = capsys

    def status(self, *words):
        status = run([str(word) for word in words])
        self.out, self.err = self.capsys.readouterr()
        return status

    def __call__(self, *words):
        assert self.status(*words) == 0, self.err
        return json.loads(self.out) if "--json" in words else self.out

    def fails(self, *words):
        """The one line of the error message."""
        assert self.status(*words) != 0
        lines = [line for line in self.err.splitlines() if not line.endswith("...")]
        assert len(lines) == 1
        return lines[0]


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return Command(capsys)
