# Databricks notebook source
# Explains the current book with the production models, and checks drift.
from ratesmith.tasks import notebook

dbutils.notebook.exit(notebook.refresh(spark, dbutils))
