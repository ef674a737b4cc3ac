"""The synthetic book, under the import path that release 1.0.0 gave it."""

from ratesmith.datasets.synthetic import Truth, demo_config, synthetic_book

__all__ = ["Truth", "demo_config", "synthetic_book"]
