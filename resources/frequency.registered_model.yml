resources:
  registered_models:
    frequency:
      catalog_name: ${var.catalog}
      schema_name: ${resources.schemas.results.name}
      name: frequency
      comment: Claims per year of exposure (CatBoost, Poisson)
