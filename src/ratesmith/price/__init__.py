"""The price: its tables and bands, constraints and overrides, the premium, and files of rates."""
