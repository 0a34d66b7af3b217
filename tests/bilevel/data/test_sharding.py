import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

import bilevel
from tests.problems import quadratic

HERE = Path(__file__).parent


def test_two_ranks_match_one_process(tmp_path):
    loopback = "lo0" if sys.platform == "darwin" else "lo"
    environment = os.environ | {"PYTHONPATH": str(HERE.parents[2]), "GLOO_SOCKET_IFNAME": loopback}
    ranks = [
        subprocess.Popen(
            [sys.executable, HERE / "sharded_ranks.py", str(rank), tmp_path / "store"],
            env=environment,
            stdout=subprocess.PIPE,
        )
        for rank in range(2)
    ]
    try:
        for rank in ranks:
            errors = json.loads(rank.communicate(timeout=300)[0].splitlines()[-1])
            assert errors.keys() >= {"neumann", "cg", "unrolled"}
            assert max(errors.values()) < 1e-8
    finally:
        for rank in ranks:
            rank.kill()


def test_sharding_needs_a_process_group():
    with pytest.raises(bilevel.ProblemError, match="torchrun"):
        bilevel.hypergradient(quadratic(sharded=True))
