"""Log-link models of tables: one penalised solver, the smooth curves, and the plain GLM."""
