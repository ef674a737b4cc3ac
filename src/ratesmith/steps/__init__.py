"""The steps of a study, each joining several layers of the method."""
