"""The Python API. `ratesmith` itself offers these names."""

from ratesmith.api.explaining import breakdown, explain_model
from ratesmith.api.exploring import fit_glm, one_ways
from ratesmith.api.fitting import fit, score

__all__ = ["breakdown", "explain_model", "fit", "fit_glm", "one_ways", "score"]
