# Databricks notebook source
# Explains the current book with the production models, and checks drift.
from ratesmith.tasks import notebook

notebook.refresh(spark, dbutils)
