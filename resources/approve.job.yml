resources:
  jobs:
    approve:
      name: ${var.job_prefix}${bundle.name} approve
      description: Makes a version the live tariff. An earlier version rolls back
      max_concurrent_runs: 1
      queue: {enabled: true}
      timeout_seconds: 3600
      health: {rules: [{metric: RUN_DURATION_SECONDS, op: GREATER_THAN, value: 900}]}
      email_notifications:
        on_failure: ["${var.notify}"]
        on_duration_warning_threshold_exceeded: ["${var.notify}"]
        on_success: ["${var.notify}"]

      tasks:
        - task_key: approve
          notebook_task: {notebook_path: ../notebooks/approve.py}

      parameters:
        - name: version
          default: ""
        - name: approved_by
          default: ""
        - name: reason
          default: ""
        - name: run_id # stored with the approval, because Databricks forgets a run after 60 days
          default: "{{job.run_id}}"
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
