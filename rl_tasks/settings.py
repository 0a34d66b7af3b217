"""Every setting of a training run. The presets say where each task departs from these."""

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
    """A preset fills these in for each environment, and `settings=` overrides any of them."""

    # Every method

    learner: Literal["ppo", "replay"] | None = None
    """What trains the policy under BARFI: PPO on a neural network, or the paper's REINFORCE on
    replayed episodes. When left out, it is the one whose own settings are given, or else `ppo` for
    your task and `replay` for a built-in one. Every other method has its own learner."""
    aux_scale: float = 1.0
    """Multiplies every heuristic. At 0 there is none, and the learned reward is intrinsic."""
    discount: Annotated[float, Field(gt=0, lt=1)] = 0.99
    """The discount of primary returns, and where the learned discount starts."""
    revision: Literal[1, 2] = 2
    """Of the `paper` preset and of MountainCar's heuristics. A stored run keeps its own."""

    # PPO and BARFI

    policy_lr: PositiveFloat = 0.03
    """The policy's step size. Under PPO it is the critic's too, and falls to 0 with the budget."""
    entropy: NonNegativeFloat = 0.004
    """λ_θ, the weight of the policy's entropy."""
    advantage_decay: Annotated[float, Field(ge=0, le=1)] = 1.0
    """The λ of generalised advantage estimation. At 1, or with no `baseline`, returns are whole."""

    # PPO

    envs: PositiveInt = 8
    """How many copies of the environment are played side by side. A small budget gets fewer, and
    a vector environment has its own number."""
    rollout_steps: PositiveInt = 1024
    """The steps between two updates, over all the copies. A small budget gets fewer."""
    epochs: PositiveInt = 10
    """Passes over each rollout."""
    minibatches: PositiveInt = 4
    """Gradient steps in each pass."""
    clip_range: PositiveFloat = 0.2
    """A step stops pulling once its action's probability has changed by this share."""
    hidden: PositiveInt = 64
    """The width of the two hidden layers, in the policy and in the critic."""

    # The replay learner

    compiled: bool = True
    """Play a built-in task through its fast rollout, and not through Gymnasium."""
    optimizer: Literal["adam", "rmsprop", "sgd"] = "adam"
    """For the policy and for the reward."""
    adam_decay: Annotated[float, Field(ge=0, lt=1)] = 0.99
    """Adam's β₂ for the policy."""
    baseline: Literal["none", "average", "value"] = "value"
    """What is subtracted from returns: nothing, their running average, or a fitted value."""
    normalise_gradient: bool = False
    """Scale each policy gradient to unit norm, and with `authors_details` each hypergradient."""
    authors_details: bool = False
    """Do as the authors' experiments do where the paper is silent: start from a random policy,
    keep the warm-up's optimiser state, and so on. The page on BARFI lists them."""

    # BARFI on replay: the schedule

    warmup_episodes: PositiveInt = 30
    """N₀, the episodes before the first outer step."""
    warmup_learning: bool = False
    """During the warm-up, take a REINFORCE step on r_p + r_aux after every `fresh_episodes`."""
    warmup_steps: NonNegativeInt = 0
    """Extra inner steps at the end of the warm-up."""
    fresh_episodes: PositiveInt = 3
    """δ, the new episodes that each outer step plays."""
    buffer_episodes: PositiveInt = 50
    """How many of the latest episodes are kept for replay."""
    inner_steps: PositiveInt = 5
    """Nᵢ, the policy updates before each outer step."""
    batch_episodes: PositiveInt = 3
    """Replayed episodes in each policy update."""
    curvature_episodes: PositiveInt = 5
    """Replayed episodes on which an implicit solver linearises."""

    # BARFI on replay: the inner level

    mean_entropy: bool = False
    """Divide the entropy by the steps played, and not by the time limit as the surrogate is."""
    entropy_in_return: bool = False
    """Add −λ_θ·log π to each reward in place of the entropy term. Needs `gmres` or `unrolled`."""
    l2: NonNegativeFloat = 0.0
    """The weight of ½‖θ‖²."""
    clip_ratio: bool = True
    """Weight each replayed step by min(π / π_behaviour, 1)."""
    max_log_ratio: NonNegativeFloat = 0.0
    """As in PPO, a replayed step stops pulling once log π has moved this far its way. 0 is off."""

    # BARFI: the outer level

    initial_trust: float | Literal["auto"] = "auto"
    """Each heuristic's weight at the start. Under PPO, `auto` races 0, 1 and −1. Under replay it is
    0 if the warm-up's primary returns vary, and otherwise tries 1, 0 and −1 until they do."""
    evidence_gain: NonNegativeFloat = 0.5
    """Under PPO a weight lies this times (|t| − 2)² from its start, where t is the t-statistic of
    its recent hypergradients. At 0 the hypergradient is switched off."""
    foresight_gain: NonNegativeFloat = 14.0
    """Under PPO, while r_p is rare, a weight gains this times the slope at which its heuristic
    foretells r_p's advantage. At 0 that is switched off."""

    # BARFI on replay: the outer level

    reward_heads: Literal["state", "random", "scalar"] = "state"
    """The weights in r_φ: linear in the features, from `initial_trust` or from a random layer, or
    scalars with that of r_p fixed at 1."""
    scale_rewards: bool = True
    """Measure each reward in units of its largest discounted return in the warm-up."""
    trust_lr: NonNegativeFloat | None = 0.02
    """The step size of the weights' constant terms. With `None` it is `reward_lr`."""
    reward_lr: NonNegativeFloat = 0.005
    """The step size of the rest of the learned reward."""
    discount_lr: NonNegativeFloat = 0.002
    """The step size of the learned discount's logit. At 0 the discount is fixed."""
    reward_penalty: NonNegativeFloat = 0.0
    """λ_φ, the weight of ‖φ‖."""
    discount_penalty: NonNegativeFloat = 0.0
    """λ_γ, the weight of the learned discount, which favours short horizons."""
    normalise_hypergradient: bool = True
    """Divide the part of the hypergradient that flows through the policy by its root-mean-square
    norm so far, so that the two penalties mean the same under every solver."""

    # REINFORCE and actor-critic

    reinforce_lr: PositiveFloat = 0.01
    """REINFORCE's step size."""
    actor_critic_lr: PositiveFloat = 0.01
    """The actor's step size."""
    reinforce_entropy: NonNegativeFloat = 0.0
    """The weight of the policy's entropy under REINFORCE."""
    actor_critic_entropy: NonNegativeFloat = 0.0
    """The same under actor-critic, which sums it over the steps whatever `mean_entropy` says."""
    reinforce_every: PositiveInt = 1
    """REINFORCE learns from one episode in so many."""
    trace_decay: Annotated[float, Field(ge=0, le=1)] = 0.9
    """The λ of the critic's λ-returns. At 0 they are one-step targets."""

    @model_validator(mode="before")
    @classmethod
    def _dated(cls, given: Any) -> Any:
        """The first release stored every setting that it had, and `revision` was not one."""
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
"""The settings of BARFI that only one learner reads. To give one is to ask for that learner."""

AS_FIRST_RELEASED = {
    "revision": 1,
    "authors_details": False,
    "reinforce_entropy": 0.0,
    "actor_critic_entropy": 0.0,
    "reinforce_every": 1,
}
"""The replay learner's later settings, at the values under which it does what it first did."""
