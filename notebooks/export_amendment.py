# Databricks notebook source
# Writes an amended version's files to the volume, and announces them.
from ratesmith.tasks import notebook

dbutils.notebook.exit(notebook.export_amendment(spark, dbutils))
