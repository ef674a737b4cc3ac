resources:
  volumes:
    row_files:
      catalog_name: ${var.catalog}
      schema_name: ${resources.schemas.rows.name}
      name: files # the jobs find it by this name
      volume_type: MANAGED
      comment: Each version's SHAP state and editing pack, and errors that quote policies' rows
