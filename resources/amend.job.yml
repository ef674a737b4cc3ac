resources:
  jobs:
    amend:
      name: ${var.job_prefix}${bundle.name} amend
      description: Makes a new version from a stored one with other overrides or another premium, and no retraining
      max_concurrent_runs: 1
      queue: {enabled: true}
      timeout_seconds: 3600
      health: {rules: [{metric: RUN_DURATION_SECONDS, op: GREATER_THAN, value: 1800}]}
      email_notifications:
        on_failure: ["${var.notify}"]
        on_duration_warning_threshold_exceeded: ["${var.notify}"]
        on_success: ["${var.notify}"]

      tasks: # Databricks offers to repair a run only if its job has two or more
        - task_key: amend
          notebook_task: {notebook_path: ../notebooks/amend.py}
        - task_key: export
          depends_on: [{task_key: amend}]
          notebook_task: {notebook_path: ../notebooks/export_amendment.py}

      parameters:
        - name: version
          default: ""
        - name: config # the version's own, with its overrides or its premium changed
          default: ${workspace.file_path}/${var.config}
        - name: run_id # the same in a repair, which therefore finishes the amendment
          default: "{{job.run_id}}"
        - name: commit
          default: ${bundle.git.commit}
        - name: accept_drift # a reason to export the new version even if drift blocks it
          default: ""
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
