"""The few settings that each table of the reference shows first. The others are folded away.

A key is the prefix of the table's anchors. A table that is not listed shows all its settings.
"""

_ITERATIVE = ("max_iter", "whole_data", "curvature", "damping")
_STOCHASTIC = ("curvature", "damping")

MAIN_SETTINGS: dict[str, tuple[str, ...]] = {
    # Solvers
    "amigo": _STOCHASTIC,
    "cg": _ITERATIVE,
    "direct": ("damping",),
    "finite_difference": ("scale",),
    "forward": ("max_size",),
    "gmres": ("max_iter", "whole_data"),
    "identity": ("scale",),
    "neumann": ("max_iter", "damping"),
    "nystrom": ("rank", "damping"),
    "one_step": ("whole_data",),
    "penalty": ("max_iter", "whole_data"),
    "saba": _STOCHASTIC,
    "soba": _STOCHASTIC,
    "unrolled": ("checkpoint", "truncate"),
    # Optimisers
    "adagrad": ("lr", "weight_decay"),
    "adam": ("lr", "weight_decay"),
    "adamw": ("lr", "weight_decay"),
    "line_search": ("lr", "scout"),
    "rmsprop": ("lr", "weight_decay"),
    "sgd": ("lr", "momentum", "weight_decay"),
    "torchopt": ("optimizer", "lr", "eps_root"),
    # Config keys
    "bilevel": ("problem", "steps", "solver", "optimizer"),
    "barfi": ("task", "method", "steps", "settings"),
    "both": ("seed", "seeds", "arguments", "tune.trials", "tune.space"),
    # RL training
    "rl_tasks.TrainingSettings": (
        "discount",
        "policy_lr",
        "entropy",
        "envs",
        "aux_scale",
        "learner",
    ),
}
