"""BARFI around PPO, as a user meets it."""

import pickle
from dataclasses import replace
from functools import partial

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium import spaces
from torch import nn

import bilevel
import rl_tasks
from rl_tasks import Task, Training
from tests.fixtures.mixed_task import Weighted
from tests.rl_tasks.toys import Corridor, Counter, finish, through_a_file

SMALL = {"hidden": 16, "epochs": 4, "rollout_steps": 256}


class Signs(gymnasium.Env):
    """Shows two numbers, and pays with much noise for naming the sign of the first."""

    observation_space, action_space = spaces.Box(-np.inf, np.inf, (2,)), spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.shown = self.np_random.normal(size=2).astype(np.float32)
        return self.shown, {}

    def step(self, action):
        noise, other = self.np_random.normal(size=2)
        reward = right(self.shown, action) + 3 * noise
        return self.reset()[0], reward, False, False, {"noise": other}


def right(obs, action, *rest):
    return 1.0 if action == (obs[0] > 0) else -1.0


def wrong(obs, action, *rest):
    return -right(obs, action)


def signs(heuristics, steps=10_000, task=None, **settings):
    slow = {"initial_trust": 0.0, "policy_lr": 3e-4, "advantage_decay": 0.0, "discount": 0.1}
    task = Task(Signs, heuristics, max_steps=20, **task or {})
    return rl_tasks.train(task, steps=steps, settings=SMALL | slow | settings)


def test_each_heuristic_gets_its_own_weight_and_explanation():
    run = signs({"good": right, "bad": wrong, "idle": lambda o, a, n, info: info["noise"]})
    assert run.trust["good"] > 0.5 > abs(run.trust["idle"])
    assert run.trust["bad"] < -0.5
    for effect in ("'good' helped", "'bad' hurt", "'idle' could not be told apart from noise"):
        assert effect in run.explain()


def test_a_weight_depends_on_the_state():
    reward = signs(lambda obs, action, *rest: right(obs, action) * np.sign(obs[1]), 12_000).reward
    assert reward([0.5, 1], 0, 1) > 0.2 > -0.2 > reward([0.5, -1], 0, 1)


def test_without_the_hypergradient_a_given_weight_stays():
    assert signs(wrong, 600, initial_trust=0.5, evidence_gain=0).trust == {"aux": 0.5}


def test_a_users_reward_is_trained_as_a_copy():
    reward = Weighted()
    run = signs(wrong, 6000, {"reward": reward})
    assert reward.weight.item() == 0.5 > 0 > (weight := run.reward.module.weight.item())
    assert run.history[-1]["trust_aux"] == pytest.approx(weight, rel=1e-3)
    assert run.reward([0, 0], 1, 2) == pytest.approx(1 + 2 * weight, rel=1e-4)


@pytest.mark.parametrize(
    ("shape", "message"), [((1, 1), "one number for each step"), ((2,), "steps, heuristics")]
)
def test_a_faulty_reward_module_is_named(shape, message):
    reward = Weighted()
    reward.weight = nn.Parameter(torch.ones(shape))
    with pytest.raises(bilevel.ProblemError, match=message):
        signs(wrong, 500, {"reward": reward})


@pytest.mark.parametrize(("sign", "effect"), [(1, "helped"), (-1, "hurt")])
def test_selection_finds_the_candidate_that_reaches_a_sparse_reward(sign, effect):
    task = Task(
        partial(Corridor, 16), lambda obs, action, *rest: sign * (action - 0.5), max_steps=18
    )
    run = rl_tasks.train(task, steps=16_000, settings=SMALL | {"epochs": 10, "policy_lr": 0.005})
    assert run.history[-1]["start"] == sign
    assert run.evaluate(20).mean() > 0.7
    assert f"'aux' {effect}" in run.explain()


def test_selection_finds_the_one_good_heuristic_among_two_that_cancel():
    heuristics = {"back": lambda o, action, *rest: 0.5 - action, "on": lambda o, a, *rest: a - 0.5}
    task = Task(partial(Corridor, 16), heuristics, max_steps=18)
    run = rl_tasks.train(task, steps=16_000, settings=SMALL | {"epochs": 10, "policy_lr": 0.005})
    assert run.history[-1]["start"] == 3
    assert run.evaluate(20).mean() > 0.7
    assert "'on' helped: following it alone" in run.explain()


@pytest.mark.parametrize("solver", sorted(bilevel.registered_solvers()))
def test_any_solver_finds_the_sign_of_a_heuristic(solver):
    task = Task(Signs, wrong, primary_reward=lambda *s: right(*s) + s[3]["noise"], max_steps=8)
    settings = {"initial_trust": 0.2, "hidden": 4, "epochs": 2, "discount": 0.1}
    steps = 640
    if bilevel.registered_solvers()[solver].takes_inner_steps:  # its hypergradient is noisier
        steps, settings = 2000, settings | {"hidden": 16, "rollout_steps": 128}
    run = rl_tasks.train(task, solver=solver, steps=steps, settings=settings)
    assert run.history[-1]["trust_aux"] < 0.1


def test_a_primary_reward_that_never_varies_is_reported():
    run = rl_tasks.train(
        Task(partial(Corridor, 16), lambda obs, action, *rest: action, max_steps=9), steps=900
    )
    assert "never varied" in run.explain()
    assert run.trust == {"aux": 1}


def counting(env=Counter):
    return Task(env, lambda obs, action, next_obs, info: action * next_obs[0], max_steps=9)


def test_every_step_of_every_candidate_is_paid_from_the_budget():
    taken = []
    task = replace(counting(), aux_reward=lambda *step: taken.append(1) or 0.0)
    run = rl_tasks.train(task, steps=1001, settings=SMALL)
    assert len(taken) == run.env_steps == 1001
    assert len({row["start"] for row in run.history}) > 1


@pytest.mark.parametrize("episodes", [1, 2, 40])
@pytest.mark.parametrize("one_env", [False, True])
def test_a_budget_of_episodes_is_met_however_small(episodes, one_env):
    env = Counter()
    run = rl_tasks.train(counting((lambda: env) if one_env else Counter), episodes=episodes)
    assert [row["return"] for row in run.history] == [
        row["length"] * (row["length"] + 1) / 2 for row in run.history
    ]
    assert len(run.history) == episodes


@pytest.mark.parametrize(
    ("task", "solver", "budget"),
    [
        (
            Task(partial(Corridor, 16), lambda o, action, *rest: action, max_steps=18),
            None,
            {"steps": 900},
        ),
        (Task(Signs, [right, wrong], max_steps=20), None, {"episodes": 32}),
        (Task(Signs, wrong, max_steps=20, reward=Weighted()), "unrolled", {"steps": 320}),
        (Task(Signs, max_steps=20), "amigo", {"steps": 320}),
    ],
    ids=["selecting", "selected", "own reward", "intrinsic"],
)
def test_a_run_continues_exactly_from_any_turn(task, solver, budget):
    def new():
        return Training(task, solver=solver, settings={"hidden": 8, "epochs": 2}, **budget)

    whole, hopping = finish(new()), new()
    while not hopping.done:
        hopping.advance()
        hopping.advance()
        state, hopping = through_a_file(hopping.state_dict()), new()
        hopping.load_state_dict(state)
    resumed = hopping.result()
    assert state["learner"]["race"]["closed"] == (task.env is Signs)
    assert resumed.history == whole.history
    assert resumed.explain() == whole.explain()
    assert all(map(torch.equal, *(r.policy.network.parameters() for r in (resumed, whole))))


def test_the_wrapper_pays_the_learned_reward_and_it_can_be_pickled():
    training = Training(counting(), steps=64, settings={"initial_trust": 2.0, "aux_scale": 3})
    training.advance()
    run = training.result()
    env, paid = run.wrap(), pickle.loads(pickle.dumps(run.reward))
    env.reset(seed=0)
    assert env.step(0)[1] == pytest.approx(1)
    assert env.step(1)[1] == paid([1], 2, 2) > 2
    # With one weight everywhere, the return of an episode is that of any step with its totals.
    unit = paid([0], 0, 1)
    extra = [(row["learned_return"] - row["return"]) / unit for row in run.history]
    assert extra == pytest.approx(np.round(extra), abs=1e-3)
    assert max(extra) > 1


def test_the_problem_can_be_used_without_disturbing_the_run():
    def new():
        return Training(
            Task(Signs, wrong, primary_reward=right, max_steps=20),
            steps=400,
            settings=SMALL | {"discount": 0.1},
        )

    training = new()
    with pytest.raises(bilevel.ProblemError, match="no problem until"):
        training.problem  # noqa: B018
    training.advance()
    for solver in ({"name": "cg", "damping": 0.1, "max_iter": 5}, "unrolled"):
        assert bilevel.hypergradient(training.problem, solver).grad["probe"].item() > 0
    assert finish(training).history == finish(new()).history


def test_a_policy_stays_as_it_began_while_no_reward_has_been_paid():
    for method in ("ppo-primary", "barfi"):
        training = Training(Task(partial(Corridor, 16), max_steps=9), method, steps=600)
        before = training.result().policy.network.parameters()
        assert all(map(torch.equal, before, finish(training).policy.network.parameters()))
