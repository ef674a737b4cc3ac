"""The Spark session, Delta tables, MLflow and the Databricks SDK."""
