# Databricks notebook source
# Lists the versions, and says which tariff was live on a date and what lay behind it.
from ratesmith.tasks import notebook

dbutils.notebook.exit(notebook.audit(spark, dbutils))
