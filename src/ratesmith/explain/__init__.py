"""SHAP values, relativities, intervals, curves and interactions."""
