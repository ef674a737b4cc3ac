"""Where users import `read_result` from. The path is public, so it stays."""

from ratesmith.store.results import read_result

__all__ = ["read_result"]
