"""The method from top to bottom (`method.py`), its steps, and its results."""
