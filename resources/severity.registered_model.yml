resources:
  registered_models:
    severity:
      catalog_name: ${var.catalog}
      schema_name: ${resources.schemas.results.name}
      name: severity
      comment: Cost per claim (CatBoost, Gamma)
