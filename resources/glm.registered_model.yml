resources:
  registered_models:
    glm:
      catalog_name: ${var.catalog}
      schema_name: ${resources.schemas.results.name}
      name: glm
      comment: The GLM benchmark, on the tariff's levels
