"""The Python API. `ratesmith` itself offers these names."""

from ratesmith.api.amending import amend
from ratesmith.api.breaking_down import breakdown
from ratesmith.api.explaining import explain_model
from ratesmith.api.exploring import fit_glm, one_ways
from ratesmith.api.fitting import fit, score

__all__ = ["amend", "breakdown", "explain_model", "fit", "fit_glm", "one_ways", "score"]
