# Databricks notebook source
# Makes a new version from a stored one and changed overrides, with no retraining.
from ratesmith.tasks import notebook

dbutils.notebook.exit(notebook.amend(spark, dbutils))
