# Databricks notebook source
# Moves any policies' rows that an earlier release left among the results.
from ratesmith.tasks import notebook

notebook.upgrade(spark, dbutils)
