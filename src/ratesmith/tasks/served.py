"""The module that MLflow imports to load a registered model. Every stored model names it, so it stays."""

from __future__ import annotations

from pathlib import Path

from ratesmith.store.saved_model import SavedModel


def _load_pyfunc(data: str | Path) -> SavedModel:
    return SavedModel.load(Path(data))
