# Off unless databricks.yml includes this file. See docs/monitoring.md. It has never been rendered.
variables:
  warehouse_id:
    description: The SQL warehouse that runs the dashboard's queries.

resources:
  dashboards:
    monitoring:
      display_name: ${var.job_prefix}${bundle.name} monitoring
      file_path: monitoring.lvdash.json
      warehouse_id: ${var.warehouse_id}
      embed_credentials: false # each reader needs their own grant on the tables
      dataset_catalog: ${var.catalog}
      dataset_schema: ${resources.schemas.results.name}

targets:
  staging: &shared
    resources:
      dashboards:
        monitoring:
          permissions:
            - group_name: ${var.readers}
              level: CAN_READ
            - group_name: ${var.operators}
              level: CAN_READ
  prod: *shared
