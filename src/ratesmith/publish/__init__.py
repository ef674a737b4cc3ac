"""Radar files, the workbook, SQL and the committee report."""
