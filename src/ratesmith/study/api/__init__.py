"""The Python API. `ratesmith` itself offers its names, and loads each on first use."""
