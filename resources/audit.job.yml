resources:
  jobs:
    audit:
      name: ${var.job_prefix}${bundle.name} audit
      description: Lists the versions, and says which tariff was live on a date and what lay behind it
      max_concurrent_runs: 1
      queue: {enabled: true}
      timeout_seconds: 14400
      health: {rules: [{metric: RUN_DURATION_SECONDS, op: GREATER_THAN, value: 3600}]}
      email_notifications:
        on_failure: ["${var.notify}"]
        on_duration_warning_threshold_exceeded: ["${var.notify}"]

      tasks:
        - task_key: audit
          notebook_task: {notebook_path: ../notebooks/audit.py}

      parameters:
        - name: date
          default: "{{job.start_time.iso_date}}"
        - name: verify # true recomputes the relativities and checksums
          default: "false"
        # Where the results are. Development mode renames resources, so each name is taken from its resource.
        - name: schema
          default: ${var.catalog}.${resources.schemas.results.name}
        - name: export_root
          default: /Volumes/${var.catalog}/${resources.schemas.results.name}/${resources.volumes.exports.name}
        - name: experiment
          default: ${resources.experiments.runs.name}
        - name: frequency_model
          default: ${var.catalog}.${resources.schemas.results.name}.${resources.registered_models.frequency.name}
        - name: severity_model
          default: ${var.catalog}.${resources.schemas.results.name}.${resources.registered_models.severity.name}
        - name: glm_model
          default: ${var.catalog}.${resources.schemas.results.name}.${resources.registered_models.glm.name}
        - name: webhook_secret
          default: ${var.webhook_secret}
