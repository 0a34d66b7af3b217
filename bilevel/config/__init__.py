"""Config files: reading TOML, YAML and JSON, and validating the settings."""

from bilevel.config.schema import Config, load_config
from solvers.settings import nearest as nearest  # for rl_tasks, which does not import solvers

__all__ = ["Config", "load_config"]
