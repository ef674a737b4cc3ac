"""Smooth curves and credibility: every factor's effect, fitted as far as the claims support it."""
