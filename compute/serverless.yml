# Every task runs on serverless compute. For a cluster, include classic.yml in place of this file.
variables:
  budget_policy_id:
    description: The budget policy that the jobs' usage is billed under. Empty leaves the workspace's default.
    default: ""

targets:
  dev: &compute
    resources:
      jobs:
        monthly: &job
          budget_policy_id: ${var.budget_policy_id}
          environments:
            - environment_key: ratesmith
              spec:
                environment_version: "5"
                dependencies: [-r ../resources/requirements.txt, ../dist/*.whl]
          tasks:
            - &task
              task_key: data_prep
              environment_key: ratesmith
              disable_auto_optimization: true # or serverless retries a task that rightly refused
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
