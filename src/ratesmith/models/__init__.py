"""Folds, CatBoost, tuning, the GLM and the EBM challenger."""
