"""From a user's files or tables to a prepared and screened book; and simulated books."""
