"""The typed config, and how it is read."""

from ratesmith.config.agreement import Config
from ratesmith.config.load import dump_config, load_config, parse_config
from ratesmith.config.modelling import Factor

__all__ = ["Config", "Factor", "dump_config", "load_config", "parse_config"]
