# Databricks notebook source
# Makes a new version from a stored one with other overrides or another premium, and no retraining.
from ratesmith.tasks import notebook

notebook.amend(spark, dbutils)
