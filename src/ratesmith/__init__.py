"""Rating-factor tables from gradient-boosted insurance models.

The names in `__all__` are the public API. Each loads on first use, so that the command line starts at once.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ratesmith.errors import ConfigError, DataError, GateError, RatesmithError, SetupError

if TYPE_CHECKING:
    from ratesmith.api import amend, breakdown, explain_model, fit, fit_glm, one_ways, score
    from ratesmith.book.synthetic import Truth, demo_config, synthetic_book
    from ratesmith.config import load_config
    from ratesmith.explain.state import ShapState
    from ratesmith.study.results import Study

__all__ = [
    "ConfigError",
    "DataError",
    "GateError",
    "RatesmithError",
    "SetupError",
    "ShapState",
    "Study",
    "Truth",
    "amend",
    "breakdown",
    "demo_config",
    "explain_model",
    "fit",
    "fit_glm",
    "load_config",
    "one_ways",
    "score",
    "synthetic_book",
]

_HOMES = {
    "ShapState": "explain.state",
    "Study": "study.results",
    "load_config": "config",
    **dict.fromkeys(("Truth", "demo_config", "synthetic_book"), "book.synthetic"),
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'ratesmith' has no attribute {name!r}")
    return getattr(import_module(f"ratesmith.{_HOMES.get(name, 'api')}"), name)
