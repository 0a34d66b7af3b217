"""Torch's lazy device stands in for a GPU: it computes, and refuses to mix with CPU tensors."""

import pickle

import numpy as np
import pytest
import torch
from gymnasium import spaces
from torch import nn

import bilevel
import rl_tasks
from rl_tasks.cli import main
from tests.rl_tasks.toys import Counter, Quiz, exit_code, finish, through_a_file

PPO = {"steps": 140, "settings": {"hidden": 4, "epochs": 1, "initial_trust": 1}}
REPLAY = {"episodes": 6, "settings": {"warmup_episodes": 3, "inner_steps": 1}}


@pytest.fixture(scope="module")
def lazy():
    pytest.importorskip("torch._lazy.ts_backend").init()
    return "lazy"


@pytest.fixture
def devices_seen():
    seen = set()

    def note(module, inputs, output):
        if isinstance(module, nn.Linear | nn.Conv2d):
            seen.add(output.device.type)

    with nn.modules.module.register_module_forward_hook(note):
        yield seen


def pictures():
    return Quiz(spaces.Box(0, 255, (8, 8), np.uint8), spaces.Discrete(2), lambda seen, a: a)


def task(env=Counter, **more):
    return rl_tasks.Task(env, lambda obs, action, *rest: action, max_steps=9, **more)


def with_buffers():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return nn.Sequential(nn.BatchNorm1d(1), nn.Linear(1, 2))


@pytest.mark.parametrize(
    ("task", "arguments"),
    [
        (task(), PPO),
        (task(pictures), PPO),
        (task(policy=with_buffers()), PPO),
        (task(), REPLAY),
        (task(policy=with_buffers()), REPLAY),
    ],
    ids=["ppo", "images", "own policy", "replay", "own policy under replay"],
)
def test_a_run_on_a_device_learns_what_it_does_on_the_cpu(lazy, devices_seen, task, arguments):
    expected = rl_tasks.train(task, **arguments).policy.network.state_dict()
    devices_seen.clear()
    run = rl_tasks.train(task, device=lazy, **arguments)
    assert lazy in devices_seen
    torch.testing.assert_close(run.policy.network.state_dict(), expected, atol=1e-3, rtol=1e-3)

    devices_seen.clear()
    pickle.loads(pickle.dumps(run.policy))(task.make_env().reset(seed=0)[0])
    assert lazy not in devices_seen


def test_a_state_continues_on_another_device(lazy):
    there, here = rl_tasks.Training(task(), device=lazy, **PPO), rl_tasks.Training(task(), **PPO)
    there.advance()
    here.load_state_dict(through_a_file(there.state_dict()))
    assert finish(here).returns.tolist() == finish(there).returns.tolist()


@pytest.mark.parametrize("device", ["cuda:99", "gpu", "meta"])
def test_a_device_that_cannot_train_is_refused(device):
    with pytest.raises(bilevel.ConfigError, match=f"device: {device} is not available"):
        rl_tasks.train(task(), steps=10, device=device)


def test_the_command_takes_a_device_and_resumes_on_another(lazy, devices_seen, tmp_path):
    def train(device, episodes):
        flags = [f"--device={device}", f"--episodes={episodes}", f"--out={tmp_path / 'run'}"]
        flags += ["--method=ppo-primary", "--resume"]
        return exit_code(main, "train", "cartpole-aligned", *flags)

    assert train("cuda:99", 1) == 1
    assert not (tmp_path / "run").exists()
    assert train(lazy, 1) == 0
    assert lazy in devices_seen
    assert train("cpu", 2) == 0
