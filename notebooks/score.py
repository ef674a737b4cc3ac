# Databricks notebook source
# Prices a table with the live tariff.
from ratesmith.tasks import notebook

dbutils.notebook.exit(notebook.score(spark, dbutils))
