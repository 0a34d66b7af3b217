"""A problem whose data is spread over the ranks of a process group."""

import contextlib
import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from torch import nn

import bilevel
from tests.problems import quadratic

HERE = Path(__file__).parent


@pytest.mark.skipif(not hasattr(os, "fork"), reason="the second rank is forked")
def test_two_ranks_match_one_process(tmp_path):
    loopback = "lo0" if sys.platform == "darwin" else "lo"
    environment = os.environ | {"PYTHONPATH": str(HERE.parents[2]), "GLOO_SOCKET_IFNAME": loopback}
    command = [sys.executable, HERE / "sharded_ranks.py", tmp_path]
    ranks = subprocess.Popen(command, env=environment, start_new_session=True)
    try:
        assert ranks.wait(timeout=300) == 0
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(ranks.pid, signal.SIGKILL)
    for rank in range(2):
        errors = json.loads((tmp_path / f"{rank}.json").read_text())
        assert errors.keys() >= {"neumann", "cg", "unrolled"}
        assert max(errors.values()) < 1e-8


def test_distributed_data_parallel_is_refused():
    wrapper = object.__new__(nn.parallel.DistributedDataParallel)  # building one needs a group
    nn.Module.__init__(wrapper)
    wrapper.module = nn.Linear(2, 1)
    with pytest.raises(bilevel.ProblemError, match=r"Pass its \.module"):
        quadratic(params=wrapper)


def test_sharding_needs_a_process_group():
    with pytest.raises(bilevel.ProblemError, match="torchrun"):
        bilevel.hypergradient(quadratic(sharded=True))
