"""Metrics, one-ways, gates, drift, dislocation and proxies."""
