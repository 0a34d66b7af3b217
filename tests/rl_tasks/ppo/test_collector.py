import pickle
from copy import copy, deepcopy
from dataclasses import replace
from functools import cache, partial

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv
from gymnasium.wrappers import NormalizeObservation, NormalizeReward, TimeLimit

import bilevel
import rl_tasks
from rl_tasks import Task, Training
from rl_tasks.ppo.gymnasium_vec_env import GymnasiumVecEnv
from tests.rl_tasks.toys import Counter, finish, through_a_file

QUICK = {"epochs": 1}


def pole():
    return gymnasium.make("CartPole-v1")


@cache
def taxi():
    """An environment with action masks. Its table is slow to build, so copies share one."""
    return gymnasium.make("Taxi-v4").unwrapped


def normalised():
    return NormalizeReward(NormalizeObservation(pole()))


def copying():
    """Under SAME_STEP, Gymnasium would let a reset overwrite the final observation."""
    return gymnasium.wrappers.TransformObservation(Counter(), np.copy, None)


def vector(make, mode=AutoresetMode.NEXT_STEP, kind=SyncVectorEnv):
    return lambda: kind([make] * 3, autoreset_mode=mode)


@pytest.mark.parametrize(
    "make",
    [
        Counter,
        lambda: gymnasium.wrappers.Autoreset(Counter()),
        *(vector(copying, mode) for mode in AutoresetMode),
        *(vector(lambda: TimeLimit(copying(), 5), mode) for mode in AutoresetMode),
        vector(Counter, kind=AsyncVectorEnv),
    ],
)
def test_no_transition_spans_a_reset_and_all_are_counted(make):
    seen = []

    def record(obs, action, next_obs, info):
        seen.append((obs[0] + 1, next_obs[0], info["count"]))
        return 0

    run = rl_tasks.train(Task(make, record, max_steps=5), "ppo-naive", episodes=40, settings=QUICK)
    lengths = [row["length"] for row in run.history]
    assert (len(lengths), set(lengths)) == (40, {3, 4, 5})
    assert run.returns.tolist() == [n * (n + 1) / 2 for n in lengths]
    assert run.env_steps == len(seen) == sum(lengths)
    assert all(len(set(step)) == 1 for step in seen)
    assert set(run.evaluate(7)) <= {6, 10, 15}


@pytest.mark.parametrize("steps", [1, 4099])
def test_a_budget_of_steps_is_kept_exactly(steps):
    calls = []
    task = Task(Counter, lambda *step: calls.append(1) or 0, max_steps=9)
    run = rl_tasks.train(task, "ppo-naive", steps=steps, settings=QUICK)
    assert run.env_steps == len(calls) == steps
    ends = [row["step"] for row in run.history]
    assert ends == sorted(set(ends))
    assert 0 <= steps - sum(row["length"] for row in run.history) < 6 * 8


THE_ONE = pole()


@pytest.mark.parametrize(
    "make",
    [
        "Pendulum-v1",
        lambda: TimeLimit(copy(taxi()), 50),
        lambda: TimeLimit(gymnasium.make("Blackjack-v1"), 9),
        normalised,
        lambda: THE_ONE,
        vector(pole, AutoresetMode.SAME_STEP),
        vector(pole, AutoresetMode.DISABLED),
        vector(normalised, kind=AsyncVectorEnv),
        partial(gymnasium.make_vec, "CartPole-v1", 3),
        lambda: gymnasium.wrappers.vector.NormalizeObservation(vector(pole)()),
    ],
)
@pytest.mark.filterwarnings("error::bilevel.BilevelWarning")
def test_a_run_resumes_exactly_in_mid_episode_and_evaluating_does_not_disturb_it(make, monkeypatch):
    monkeypatch.setattr("rl_tasks.ppo.collector.STEPS_PER_ENV", 1)
    task = Task(make, lambda obs, action, next_obs, info: np.ravel(obs)[0])
    if isinstance(make, str):
        task = replace(task, max_steps=50)

    def new():
        return Training(task, "ppo-naive", steps=320, settings=QUICK | {"envs": 3})

    whole, paused, resumed = finish(new()), new(), new()
    for _ in range(3):
        paused.advance()
    state = paused.state_dict()
    scores = paused.result().evaluate(1)
    assert finish(paused).history == whole.history != []
    resumed.load_state_dict(through_a_file(state))
    assert resumed.result().evaluate(1) == scores
    assert finish(resumed).history == whole.history
    weights = (next(run.policy.network.parameters()) for run in (whole, resumed.result()))
    assert next(weights).equal(next(weights))


def test_a_training_and_a_run_can_be_copied():
    training = Training(Task("CartPole-v1"), "ppo-primary", steps=400)
    training.advance()
    copies = [pickle.loads(pickle.dumps(training)), deepcopy(training)]
    run = finish(training)
    assert [finish(each).history for each in copies] == [run.history] * 2
    assert pickle.loads(pickle.dumps(run)).evaluate(2).tolist() == run.evaluate(2).tolist()


def test_a_vectors_playback_stays_short_and_exact(monkeypatch):
    monkeypatch.setattr(GymnasiumVecEnv, "PLAYBACK_STEPS", 30)
    monkeypatch.setattr(GymnasiumVecEnv, "PLAYBACK_EPISODES", 2)
    new = partial(Training, Task(vector(Counter)), "ppo-primary", steps=900, settings=QUICK)
    training = new()
    while not training.done:
        state, training = training.state_dict(), new()
        assert len(state["learner"]["fleet"]["lanes"]["actions"]) < 70
        training.load_state_dict(state)
        training.advance()
    assert training.result().history == finish(new()).history


def test_an_environment_that_ignores_its_seed_resumes_with_a_warning():
    class Unseeded(gymnasium.Wrapper):
        def reset(self, *, seed=None, options=None):
            return self.env.reset()

    task = Task(lambda: Unseeded(gymnasium.make("Pendulum-v1")))
    first, second = (Training(task, "ppo-primary", episodes=2, settings=QUICK) for _ in range(2))
    first.advance()
    second.load_state_dict(first.state_dict())
    with pytest.warns(bilevel.BilevelWarning, match="could not be played back"):
        assert len(finish(second).returns) == 2


def test_a_vector_that_cannot_be_given_a_time_limit_says_so():
    task = Task(partial(gymnasium.make_vec, "CartPole-v1", 2), max_steps=3)
    with pytest.raises(bilevel.ProblemError, match="max_episode_steps"):
        rl_tasks.train(task, "ppo-primary", steps=50)


@pytest.mark.filterwarnings("ignore:The episodes under way")
@pytest.mark.parametrize("method", ["ppo-naive", "reinforce-naive"])
def test_environments_are_closed_when_a_run_ends_or_fails_and_it_can_go_on(method):
    still_open, calls = set(), []

    class Watched(Counter):
        def __init__(self):
            super().__init__()
            still_open.add(self)

        def close(self):
            still_open.discard(self)

    def fails_once(*step):
        calls.append(1)
        return np.nan if len(calls) == 100 else 0

    training = Training(Task(Watched, fails_once, max_steps=9), method, episodes=50)
    with pytest.raises(bilevel.NonFiniteError):
        finish(training)
    assert not still_open
    run = finish(training)
    run.evaluate(2)
    assert not still_open
    assert run.returns.tolist() == [n * (n + 1) / 2 for n in (row["length"] for row in run.history)]
    assert len(run.returns) == 50


@pytest.mark.parametrize(
    ("learner", "settings"), [("ppo", QUICK | {"envs": 2}), ("replay", {"warmup_episodes": 12})]
)
def test_what_a_run_gives_back_sees_the_statistics_that_training_saw(learner, settings):
    episodes = 32 if learner == "ppo" else 18  # 32 is the least that gets two environments
    task = Task(lambda: NormalizeObservation(pole()))
    new = partial(Training, task, episodes=episodes, settings={"learner": learner} | settings)
    paused, resumed = new(), new()
    while paused.progress < 8:
        paused.advance()
        paused.result().evaluate(1)
    resumed.load_state_dict(through_a_file(paused.state_dict()))
    run = finish(resumed)
    assert run.history == finish(new()).history
    wrapped = run.wrap(), run.wrap().spec.make(), run.wrap(task.make_env())
    for env in (*wrapped, run.policy.prepare(task.make_env())):
        env.reset(seed=0)
        assert env.get_wrapper_attr("obs_rms").count == pytest.approx(
            run.env_steps + episodes, abs=0.01
        )


@pytest.mark.parametrize("method", ["ppo-primary", "reinforce-primary"])
def test_evaluating_leaves_the_statistics_of_a_shared_environment_alone(method):
    def count(evaluates):
        env = NormalizeObservation(pole())
        training = Training(Task(lambda: env), method, steps=600)
        training.advance()
        assert not training.done
        if evaluates:
            training.result().evaluate(1)
        finish(training)
        return env.obs_rms.count

    assert count(True) == count(False) > 600


@pytest.mark.parametrize("mode", AutoresetMode)
def test_a_wrapped_vector_pays_what_a_wrapped_environment_does(mode):
    task = Task(Counter, lambda obs, action, next_obs, info: obs[0] * action, max_steps=9)
    run = rl_tasks.train(task, episodes=40, settings=QUICK)
    env = run.wrap(vector(Counter, mode)())
    before, paid = env.reset(seed=0)[0], 0
    for _ in range(12):
        after, rewards, ended, _, info = env.step(np.ones(3, int))
        for env_id in np.flatnonzero(info["_primary_reward"]):
            count = before[env_id, 0]
            assert info["primary_reward"][env_id] == count + 1
            assert rewards[env_id] == pytest.approx(run.reward(before[env_id], count + 1, [count]))
            paid += 1
        if mode == AutoresetMode.DISABLED and ended.any():
            after, _ = env.reset(options={"reset_mask": ended})
        before = after
    assert paid > 24


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "name", ["gridworld-aligned", "cartpole-aligned", "mountaincar-partial", "own"]
)
def test_built_in_and_wrapped_environments_pass_gymnasiums_checks(name):
    task = rl_tasks.TASKS.get(name) or Task("Pendulum-v1", lambda o, a, n, info: n[0], max_steps=9)
    for env in (task.make_env(), rl_tasks.train(task, episodes=1).wrap()):
        check_env(env, skip_render_check=True)
        steps = []
        for each in (env, env.spec.make()):
            each.reset(seed=0)
            each.action_space.seed(0)
            steps.append(each.step(each.action_space.sample())[1:])
        assert steps[0] == steps[1]
