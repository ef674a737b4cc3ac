# Databricks notebook source
# Writes the rating engine's files to the volume, and announces them.
from ratesmith.tasks import notebook

dbutils.notebook.exit(notebook.export(spark, dbutils))
