"""CatBoost: training, tuning, SHAP values and their gates."""
