"""From the cost of claims to a premium: expenses, the indication, the minimum and the limits on renewals."""
