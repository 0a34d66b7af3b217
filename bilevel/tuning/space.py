"""From a search space to the config of a trial."""

from collections.abc import Mapping
from typing import Any

import optuna

from bilevel.config.experiment import Experiment
from bilevel.config.overrides import CHOSEN_BY_NAME, applies, override
from bilevel.config.search import Range, Search
from bilevel.config.tables import Table, flatten
from solvers.errors import ConfigError


class Space:
    """Checks at once that every key and every bound makes a valid config."""

    def __init__(self, config: Experiment, search: Search) -> None:
        self.config_type = type(config)
        self.base = {key: value for key, value in config.table().items() if key != "tune"}
        # Names come first, as they decide which of the other keys a trial has.
        keys = sorted(search.space, key=lambda key: (not _is_name(key), key))
        self.dimensions = {key: search.space[key] for key in keys}
        self.continuous: set[str] = set()
        variants = [self.base] + [
            override(self.base, {key: name})
            for key in filter(_is_name, keys)
            for name in self._extremes(key)
        ]
        for key in keys:
            # With no variant that has the key, validation of the base config says why.
            table = next((table for table in reversed(variants) if applies(table, key)), self.base)
            values = [self._validated(table, key, value) for value in self._extremes(key)]
            if any(isinstance(value, float) for value in values):
                self.continuous.add(key)

    def suggest(self, trial: optuna.Trial) -> None:
        for key, values in self.dimensions.items():
            if not applies(self.table(trial.params), key):
                continue
            if not isinstance(values, Range):
                trial.suggest_categorical(key, values)
            elif key in self.continuous:
                trial.suggest_float(key, values.low, values.high, log=values.log)
            else:
                trial.suggest_int(key, int(values.low), int(values.high), log=values.log)

    def table(self, chosen: Mapping[str, Any]) -> Table:
        return override(self.base, chosen)

    def _extremes(self, key: str) -> tuple[Any, ...]:
        values = self.dimensions[key]
        return (values.low, values.high) if isinstance(values, Range) else values

    def _validated(self, table: Table, key: str, value: Any) -> Any:
        try:
            return flatten(self.config_type.load(table, {key: value}).table()).get(key)
        except ConfigError as error:
            raise ConfigError(f"tune.space: {error}") from None


def _is_name(key: str) -> bool:
    return key.removesuffix(".name") in CHOSEN_BY_NAME
