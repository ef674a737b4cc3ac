"""Is the live price holding? The claims that it has not seen, set against what it expected."""
