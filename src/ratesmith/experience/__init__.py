"""What is modelled: perils, their targets, and the adjustments made to the claims."""
