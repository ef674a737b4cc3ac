# Databricks notebook source
# Makes a new version from a stored one and changed overrides, with no retraining.
from ratesmith.tasks import notebook

notebook.amend(spark, dbutils)
