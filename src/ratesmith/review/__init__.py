"""Actual against expected, and from it scores, adequacy, drift and monitoring."""
