"""The module that MLflow imports to load a registered model. Every stored model names it, so it stays."""

from ratesmith.store.served import Served, _load_pyfunc, input_columns, save_served

__all__ = ["Served", "_load_pyfunc", "input_columns", "save_served"]
