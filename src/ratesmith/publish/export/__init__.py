"""The files that a rating engine loads, and the gate that reads them back."""
