# Databricks notebook source
# Fits, explains and gates the models, then stores the results and registers the challenger.
from ratesmith.tasks import notebook

notebook.train_and_extract(spark, dbutils)
