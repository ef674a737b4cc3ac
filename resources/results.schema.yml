resources:
  schemas:
    results:
      catalog_name: ${var.catalog}
      name: ${var.schema}
      comment: Relativities, tariffs, approvals and training snapshots, written by ratesmith
