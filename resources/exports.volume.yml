resources:
  volumes:
    exports:
      catalog_name: ${var.catalog}
      schema_name: ${resources.schemas.results.name}
      name: exports
      volume_type: MANAGED
      comment: Rating-engine files and the committee report, in a folder for each version
