"""The tasks of the jobs: they join the method to the lakehouse."""
