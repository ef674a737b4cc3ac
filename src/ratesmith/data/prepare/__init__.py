"""From source tables to a prepared book: the contract, derived columns, terms and claims."""
