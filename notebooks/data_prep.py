# Databricks notebook source
# Pins the source table, checks the data contract and writes the run's snapshot.
from ratesmith.tasks import notebook

notebook.data_prep(spark, dbutils)
