"""One module for each task of the jobs, and `notebook`, which the bundle's notebooks call."""
