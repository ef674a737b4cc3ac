"""Is the live price holding? Sums over the book, the cohorts that they form, and the tests on those."""
