"""The versions of a `Training`'s state, and the way from each to the next."""

from collections.abc import Mapping
from typing import Any

from bilevel import ConfigError

STATE_VERSION = 2


def upgraded(state: Mapping[str, Any]) -> Mapping[str, Any]:
    if not isinstance(state, Mapping):
        raise ConfigError(
            f"A state is what state_dict() returned, not a {type(state).__name__}. Read a file "
            "with torch.load(path, weights_only=True) first."
        )
    state, version = {"revision": 1, **state}, state.get("version")
    if version == 1:  # had only the replay learner, whose episodes are all whole
        rows = state.get("rows", ())
        counts = {"steps": sum(row["length"] for row in rows), "episodes_begun": 0}
        return {**state, **counts, "version": 2, "learner_name": "replay", "statistics": {}}
    if version != STATE_VERSION:
        raise ConfigError(
            f"This is not a Training state of version 1 to {STATE_VERSION}: its version is "
            f"{version!r}. If a newer bilevel wrote it, upgrade."
        )
    return state
