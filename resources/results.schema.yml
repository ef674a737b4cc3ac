resources:
  schemas:
    results:
      catalog_name: ${var.catalog}
      name: ${var.schema}
      comment: Relativities, tariffs and approvals, written by ratesmith. It holds no policy's row
