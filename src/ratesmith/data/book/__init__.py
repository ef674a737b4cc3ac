"""The prepared rows, and what is modelled in them: passes, samples, levels, periods, perils and targets."""
