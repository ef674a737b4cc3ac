resources:
  jobs:
    score:
      name: ${var.job_prefix}${bundle.name} score
      description: Prices a table with the live tariff
      max_concurrent_runs: 1
      queue: {enabled: true}
      timeout_seconds: 14400
      health: {rules: [{metric: RUN_DURATION_SECONDS, op: GREATER_THAN, value: 3600}]}
      email_notifications:
        on_failure: ["${var.notify}"]
        on_duration_warning_threshold_exceeded: ["${var.notify}"]

      tasks:
        - task_key: score
          notebook_task: {notebook_path: ../notebooks/score.py}

      parameters:
        - name: table # the rows to price
          default: ${var.source_table}
        - name: into # their keys and prices replace the table priced_<into>, in the rows' schema
          default: book
        - name: name # the config's, if several are live
          default: ""
        - name: run_id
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
