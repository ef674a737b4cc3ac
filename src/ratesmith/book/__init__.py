"""The prepared book: the data contract, derived columns, claims, periods, levels and samples."""
