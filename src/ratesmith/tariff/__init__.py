"""Bands, the Tariff, its fitting, overrides and rating."""
