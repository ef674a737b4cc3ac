"""Rating-factor tables from gradient-boosted insurance models.

The names in `__all__` are the public API. Each loads on first use, so that the command line starts at once.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ratesmith.errors import ConfigError, DataError, GateError, RatesmithError, SetupError

if TYPE_CHECKING:
    from ratesmith.config import load_config
    from ratesmith.data.simulated.synthetic import Truth, demo_config, synthetic_book
    from ratesmith.gbm.state import ShapState
    from ratesmith.study.api.amending import amend
    from ratesmith.study.api.breaking_down import breakdown
    from ratesmith.study.api.explaining import explain_model
    from ratesmith.study.api.exploring import fit_glm, one_ways
    from ratesmith.study.api.fitting import fit
    from ratesmith.study.api.scoring import score
    from ratesmith.study.study import Study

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
    "ShapState": "gbm.state",
    "Study": "study.study",
    "amend": "study.api.amending",
    "breakdown": "study.api.breaking_down",
    "explain_model": "study.api.explaining",
    "fit": "study.api.fitting",
    "fit_glm": "study.api.exploring",
    "one_ways": "study.api.exploring",
    "score": "study.api.scoring",
    "load_config": "config",
    **dict.fromkeys(("Truth", "demo_config", "synthetic_book"), "data.simulated.synthetic"),
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'ratesmith' has no attribute {name!r}")
    return getattr(import_module(f"ratesmith.{_HOMES[name]}"), name)
