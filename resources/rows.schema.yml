resources:
  schemas:
    rows:
      catalog_name: ${var.catalog}
      name: ${var.schema}_rows # the jobs find it by this name
      comment: All that holds policies' rows, written by ratesmith. For operators alone
