# Databricks notebook source
# Puts what the editor needs of a version on a Volume, for `ratesmith fetch`.
from ratesmith.tasks import notebook

dbutils.notebook.exit(notebook.fetch(spark, dbutils))
