# Databricks notebook source
# Makes a version the live tariff, recording who approved it and why.
from ratesmith.tasks import notebook

dbutils.notebook.exit(notebook.approve(spark, dbutils))
