"""The tests' own guard: a `may_warn` entry lets its warning pass, and fails the run once no case needs it."""

import os
import subprocess
import sys

import pytest
from support import ROOT

TEST = """
import warnings
import pytest
import mpecdemand as md

@pytest.mark.parametrize("warns", [False, True])
@pytest.mark.may_warn({phrases})
def test_it(warns):
    if warns:
        warnings.warn("The instruments are weak.", md.EstimationWarning)
"""


@pytest.mark.parametrize(
    ("phrases", "status", "said"),
    [("'are weak'", 0, "2 passed"), ("'are weak', 'too coarse'", 1, "STALE"), ("'too coarse'", 1, "1 failed")],
)
def test_only_a_needed_entry_passes(phrases, status, said, tmp_path):
    (tmp_path / "test_it.py").write_text(TEST.format(phrases=phrases))
    path = os.pathsep.join([str(ROOT / "tests"), *sys.path])
    command = [sys.executable, "-m", "pytest", "-q", "-p", "stale_warnings", "-W", "error::UserWarning"]
    run = subprocess.run(command, cwd=tmp_path, env=os.environ | {"PYTHONPATH": path}, capture_output=True, text=True)
    assert run.returncode == status and said in run.stdout
