"""Lets `python -m ratesmith` run the command line."""

from ratesmith.cli import main

main()
