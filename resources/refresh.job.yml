resources:
  jobs:
    refresh:
      name: ${var.job_prefix}${bundle.name} refresh
      description: Explains the current book with the production models, and checks drift
      max_concurrent_runs: 1
      queue: {enabled: true}
      timeout_seconds: 14400
      health: {rules: [{metric: RUN_DURATION_SECONDS, op: GREATER_THAN, value: 3600}]}
      schedule: # no pause_status, so that dev is paused and prod is not
        quartz_cron_expression: 0 0 6 ? * MON # 06:00 on Mondays
        timezone_id: Europe/London
      email_notifications:
        on_failure: ["${var.notify}"]
        on_duration_warning_threshold_exceeded: ["${var.notify}"]

      tasks: # Databricks offers to repair a run only if its job has two or more
        - task_key: upgrade
          notebook_task: {notebook_path: ../notebooks/upgrade.py}
        - task_key: refresh
          depends_on: [{task_key: upgrade}]
          notebook_task: {notebook_path: ../notebooks/refresh.py}

      parameters:
        - name: run_id # the same in a repair, which therefore finishes the run
          default: "{{job.run_id}}"
        - name: source_table
          default: ${var.source_table}
        - name: claims_table
          default: ${var.claims_table}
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
