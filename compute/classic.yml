# Every task runs on a job cluster. Include this file in databricks.yml, in place of serverless.yml.
variables:
  node_type:
    description: One of your cloud's node types. The driver needs room for training.memory_gb.
  workers:
    description: The workers in each job's cluster.
    default: 2

targets:
  dev: &compute
    resources:
      jobs:
        monthly: &job
          job_clusters:
            - job_cluster_key: ratesmith
              new_cluster:
                spark_version: 18.x-scala2.13 # 17.3 has older packages than the wheel needs
                node_type_id: ${var.node_type}
                num_workers: ${var.workers}
                data_security_mode: SINGLE_USER
          tasks:
            - &task
              task_key: data_prep
              job_cluster_key: ratesmith
              libraries: [{requirements: ../resources/requirements.txt}, {whl: ../dist/*.whl}]
            - {<<: *task, task_key: train_and_extract}
            - {<<: *task, task_key: export}
        refresh: {<<: *job, tasks: [{<<: *task, task_key: upgrade}, {<<: *task, task_key: refresh}]}
        amend: {<<: *job, tasks: [{<<: *task, task_key: amend}, {<<: *task, task_key: export}]}
        approve: {<<: *job, tasks: [{<<: *task, task_key: approve}]}
        audit: {<<: *job, tasks: [{<<: *task, task_key: audit}]}
        fetch: {<<: *job, tasks: [{<<: *task, task_key: fetch}]}
        score: {<<: *job, tasks: [{<<: *task, task_key: score}]}
  staging: *compute
  prod: *compute
