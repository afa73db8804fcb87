"""The launches in a round of the Kronecker samplers, which tests/accelerator/rounds.py counts."""

import subprocess
import sys
from pathlib import Path

import pytest
import torch


@pytest.mark.slow
def test_rounds_on_a_simulated_accelerator_keep_their_counts_and_replay_their_graphs():
    if not hasattr(torch.utils.backend_registration, "_setup_privateuseone_for_python_backend"):
        pytest.skip("this torch cannot have a device that is written in Python")
    line = [sys.executable, "-m", "pytest", "-q", "--tb=short", "tests/accelerator/rounds.py"]
    line += ["--basetemp", Path("scratch").absolute()]
    done = subprocess.run(line, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-6000:]
