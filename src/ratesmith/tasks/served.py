"""The module that MLflow imports to load a registered model. Every stored model names it, so it stays."""

from ratesmith.ledger.saved import _load_pyfunc, input_columns, save_served
from ratesmith.ledger.served import Served

__all__ = ["Served", "_load_pyfunc", "input_columns", "save_served"]
