"""Every setting of a training run. The presets override some of these defaults for each task."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal

from pydantic import (
    Field,
    NonNegativeFloat,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    model_validator,
)

from bilevel import Settings


class TrainingSettings(Settings):
    """The settings of a run. A preset fills them in, and `settings=` overrides any of them."""

    # Every method

    learner: Literal["ppo", "replay"] | None = None
    """The algorithm that trains the policy under BARFI. `ppo` is PPO on a neural network, and
    `replay` is the paper's REINFORCE on replayed episodes. Giving a setting that only one of them
    reads selects that one. Otherwise the default is `ppo` for your own task and `replay` for a
    built-in one. The baseline methods ignore this setting."""
    aux_scale: float = 1.0
    """A factor on every heuristic. At 0 the heuristics are off, and BARFI learns an intrinsic
    reward."""
    discount: Annotated[float, Field(gt=0, lt=1)] = 0.99
    """The discount of primary returns, and the initial value of the learned discount."""
    revision: Literal[1, 2] = 2
    """The version of the `paper` preset and of MountainCar's heuristics. A stored run keeps the
    version that it began with."""

    # PPO and BARFI

    policy_lr: PositiveFloat = 0.03
    """The policy's learning rate. Under PPO the critic shares it, and it decays linearly as the
    budget is spent."""
    entropy: NonNegativeFloat = 0.004
    """The weight of the policy's entropy bonus, λ_θ in the paper."""
    advantage_decay: Annotated[float, Field(ge=0, le=1)] = 1.0
    """The λ of generalised advantage estimation. At 1, or with `baseline="none"`, advantages use
    full Monte Carlo returns."""

    # PPO

    envs: PositiveInt = 8
    """The number of copies of the environment that PPO plays at once. A small budget gets fewer,
    and a vector environment keeps its own number."""
    rollout_steps: PositiveInt = 1024
    """The number of steps between two PPO updates, summed over all environments. A small budget
    gets fewer."""
    epochs: PositiveInt = 10
    """The number of PPO's passes over each rollout."""
    minibatches: PositiveInt = 4
    """The number of gradient steps in each of PPO's passes."""
    clip_range: PositiveFloat = 0.2
    """PPO's ε: the probability ratio is clipped to the range from 1 − ε to 1 + ε."""
    hidden: PositiveInt = 64
    """The width of the two hidden layers, in the policy and in the critic."""

    # The replay learner

    compiled: bool = True
    """Whether the replay learner plays a built-in task in a fast compiled loop, and not through
    Gymnasium."""
    optimizer: Literal["adam", "rmsprop", "sgd"] = "adam"
    """The replay learner's optimiser, for both the policy and the learned reward."""
    adam_decay: Annotated[float, Field(ge=0, lt=1)] = 0.99
    """Adam's β₂ for the policy."""
    baseline: Literal["none", "average", "value"] = "value"
    """What the replay learner subtracts from returns: nothing, their running average, or a fitted
    value function."""
    normalise_gradient: bool = False
    """Whether to scale each policy gradient to unit norm. With `authors_details`, each
    hypergradient is scaled too."""
    authors_details: bool = False
    """Whether to follow the authors' experiments in details that the paper leaves out, such as
    starting from a random policy and keeping the warm-up's optimiser state. The manual's page on
    the paper lists them."""

    # BARFI on replay: the schedule

    warmup_episodes: PositiveInt = 30
    """The number of episodes before the first outer step, N₀ in the paper."""
    warmup_learning: bool = False
    """Whether the warm-up takes a REINFORCE step on r_p + r_aux after every `fresh_episodes`."""
    warmup_steps: NonNegativeInt = 0
    """The number of extra inner steps at the end of the warm-up."""
    fresh_episodes: PositiveInt = 3
    """The number of new episodes that each outer step plays, δ in the paper."""
    buffer_episodes: PositiveInt = 50
    """The number of recent episodes that the replay buffer keeps."""
    inner_steps: PositiveInt = 5
    """The number of policy updates before each outer step, Nᵢ in the paper."""
    batch_episodes: PositiveInt = 3
    """The number of replayed episodes in each policy update."""
    curvature_episodes: PositiveInt = 5
    """The number of replayed episodes from which an implicit solver estimates the Hessian."""

    # BARFI on replay: the inner level

    mean_entropy: bool = False
    """Whether to average the entropy over the steps played. Otherwise its sum is divided by the
    time limit, like the rest of the loss."""
    entropy_in_return: bool = False
    """Whether to add −λ_θ·log π to each reward, in place of the entropy bonus. It needs the solver
    `gmres` or `unrolled`."""
    l2: NonNegativeFloat = 0.0
    """The weight of the penalty ½‖θ‖² on the policy's parameters."""
    clip_ratio: bool = True
    """Whether to weight each replayed step by the clipped importance ratio, min(π / π_behaviour,
    1)."""
    max_log_ratio: NonNegativeFloat = 0.0
    """As in PPO's clipping, a replayed step gives no gradient once log π has moved this far in the
    direction of its advantage. 0 turns the clipping off."""

    # BARFI: the outer level

    initial_trust: float | Literal["auto"] = "auto"
    """The initial weight of each heuristic. Under PPO, `auto` trains candidates that start at 0, 1
    and −1, and keeps the best. Under replay, `auto` is 0 if the warm-up's primary returns vary, and
    otherwise tries 1, 0 and −1 until they do."""
    evidence_gain: NonNegativeFloat = 0.5
    """How far hypergradients move a weight under PPO. The weight is this gain times (|t| − 2)² from
    its initial value, where t is the t-statistic of its recent hypergradients, and does not move
    while |t| < 2. At 0 the hypergradient has no effect."""
    foresight_gain: NonNegativeFloat = 14.0
    """How far regression moves a weight under PPO while the primary reward is rare. The primary
    advantage is regressed on each heuristic's future payments, and this gain times the slope is
    added to that heuristic's weight. 0 turns the regression off."""

    # BARFI on replay: the outer level

    reward_heads: Literal["state", "random", "scalar"] = "state"
    """The form of the weights in the replay learner's reward. With `state` they are linear in the
    features and start at `initial_trust`. With `random` they are linear and start at random. With
    `scalar` they are constants, and that of r_p is fixed at 1."""
    scale_rewards: bool = True
    """Whether to divide each reward by its largest discounted return in the warm-up."""
    trust_lr: NonNegativeFloat | None = 0.02
    """The learning rate of the weights' constant terms. `None` means `reward_lr`."""
    reward_lr: NonNegativeFloat = 0.005
    """The learning rate of the learned reward's other parameters."""
    discount_lr: NonNegativeFloat = 0.002
    """The learning rate of the learned discount's logit. At 0 the discount is fixed."""
    reward_penalty: NonNegativeFloat = 0.0
    """The weight of the penalty ‖φ‖ on the learned reward's parameters, λ_φ in the paper."""
    discount_penalty: NonNegativeFloat = 0.0
    """The weight of a penalty on the learned discount, which favours short horizons, λ_γ in the
    paper."""
    normalise_hypergradient: bool = True
    """Whether to divide the part of the hypergradient that flows through the policy by its
    root-mean-square norm so far. The two penalties then have the same strength under every
    solver."""

    # REINFORCE and actor-critic

    reinforce_lr: PositiveFloat = 0.01
    """The learning rate of the REINFORCE baselines."""
    actor_critic_lr: PositiveFloat = 0.01
    """The actor's learning rate in the actor-critic baselines."""
    reinforce_entropy: NonNegativeFloat = 0.0
    """The weight of the entropy bonus in the REINFORCE baselines."""
    actor_critic_entropy: NonNegativeFloat = 0.0
    """The weight of the entropy bonus in the actor-critic baselines, which ignore
    `mean_entropy`."""
    reinforce_every: PositiveInt = 1
    """The number of episodes between two REINFORCE updates. Each update uses only the last one."""
    trace_decay: Annotated[float, Field(ge=0, le=1)] = 0.9
    """The λ of the actor-critic's λ-returns. At 0 they are one-step targets."""

    @model_validator(mode="before")
    @classmethod
    def _dated(cls, given: Any) -> Any:
        """Give `revision=1` to a config of the first release, which lists all its settings."""
        first = OWN_SETTINGS["replay"] - AS_FIRST_RELEASED.keys()
        is_whole = isinstance(given, Mapping) and first <= given.keys()
        return {"revision": 1, **given} if is_whole else given


# fmt: off
OWN_SETTINGS = {
    "ppo": {
        "envs", "rollout_steps", "epochs", "minibatches", "clip_range", "hidden", "evidence_gain",
        "foresight_gain",
    },
    "replay": {
        "optimizer", "adam_decay", "baseline", "normalise_gradient", "authors_details",
        "warmup_episodes", "warmup_learning", "warmup_steps", "fresh_episodes", "buffer_episodes",
        "inner_steps", "batch_episodes", "curvature_episodes",
        "mean_entropy", "entropy_in_return", "l2", "clip_ratio", "max_log_ratio",
        "reward_heads", "scale_rewards", "discount_lr", "reward_penalty", "discount_penalty",
        "normalise_hypergradient", "trust_lr", "reward_lr",
    },
}
# fmt: on
"""BARFI's settings that only one learner reads. Giving one of them selects that learner."""

AS_FIRST_RELEASED = {
    "revision": 1,
    "authors_details": False,
    "reinforce_entropy": 0.0,
    "actor_critic_entropy": 0.0,
    "reinforce_every": 1,
}
"""Settings added after the first release, at the values that reproduce its behaviour."""
