resources:
  jobs:
    monthly:
      name: ${var.job_prefix}${bundle.name} monthly
      description: Prepares the book, fits and gates a new tariff, and exports it
      max_concurrent_runs: 1
      queue: {enabled: true}
      timeout_seconds: 43200
      health: {rules: [{metric: RUN_DURATION_SECONDS, op: GREATER_THAN, value: 14400}]}
      schedule: # no pause_status, so that dev is paused and prod is not
        quartz_cron_expression: ${var.schedule}
        timezone_id: Europe/London
      email_notifications:
        on_failure: ["${var.notify}"]
        on_duration_warning_threshold_exceeded: ["${var.notify}"]
        on_success: ["${var.notify}"]

      tasks:
        - task_key: data_prep
          notebook_task: {notebook_path: ../notebooks/data_prep.py}
        - task_key: train_and_extract
          depends_on: [{task_key: data_prep}]
          notebook_task: {notebook_path: ../notebooks/train_and_extract.py}
        - task_key: export
          depends_on: [{task_key: train_and_extract}]
          notebook_task: {notebook_path: ../notebooks/export.py}

      parameters:
        - name: run_id # the same in a repair, which therefore finishes the run
          default: "{{job.run_id}}"
        - name: source_table
          default: ${var.source_table}
        - name: claims_table
          default: ${var.claims_table}
        - name: config
          default: ${workspace.file_path}/${var.config}
        - name: commit
          default: ${bundle.git.commit}
        - name: as_at # a date, to look back on purpose
          default: ""
        - name: accept_drift # a reason, given in a repair, to export a version that drift blocked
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
