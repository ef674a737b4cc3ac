"""The book: reading files, the data contract, derived factors, levels and the synthetic book."""
