"""An import path that release 1.0.0 offered. The code is in `ratesmith.book`."""
