"""Seeded books whose truth is known."""
