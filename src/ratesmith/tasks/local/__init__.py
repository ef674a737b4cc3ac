"""The job on one machine, with a folder as its workspace and files as its source tables."""
