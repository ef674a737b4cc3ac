resources:
  volumes:
    editing:
      catalog_name: ${var.catalog}
      schema_name: ${resources.schemas.results.name}
      name: editing
      volume_type: MANAGED
      comment: What the editor needs of each version that was fetched. It holds policies' rows, and may be emptied
