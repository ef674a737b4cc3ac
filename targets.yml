# What every product shares: the wheel, the workspaces, and who may run and read what.
bundle:
  databricks_cli_version: ">= 1.13.0"
  deployment:
    fail_on_active_runs: true

sync:
  paths: [.]

presets:
  tags: {application: ratesmith, environment: "${bundle.target}", cost_centre: "${var.cost_centre}"}

artifacts:
  ratesmith:
    type: whl
    path: .
    # dist is emptied first, or a rollback would deploy the newer wheel that it found there.
    build: >-
      python3 -c "import shutil; shutil.rmtree('dist', ignore_errors=True)" &&
      python3 -m pip wheel --no-deps --wheel-dir dist .
    dynamic_version: true # or serverless reuses the wheel that it cached under the same version

variables:
  # Each product's databricks.yml gives these. A default here would override it.
  schema:
    description: The schema that the bundle creates for the results. Keep the source table out of it.
  source_table:
    description: The policies, as a Delta table.
  claims_table:
    description: One row for each claim, or empty if the policies hold their counts and costs.
  config:
    description: The config, as a path within the repository.
  schedule:
    description: When the monthly job runs, as a Quartz expression in London's time.
  operators:
    description: The group that may run and repair every job but approve, and read policies' rows.
  approvers:
    description: The group that may run the approval job, and read the results.
  readers:
    description: The group that may see the jobs, and read the results.

  catalog:
    description: The catalog for the results. It must exist.
    default: pricing
  source_catalog:
    description: The catalog of the source tables.
    default: pricing
  job_prefix:
    description: What starts each job's name.
    default: ""
  webhook_secret:
    description: The secret that holds a webhook's URL, as scope/key. Empty sends nothing.
    default: ""
  notify:
    description: The email address that hears when a job fails or completes.
  cost_centre:
    description: A tag on every job, for billing.
    default: pricing
  service_principal:
    description: The application id of the service principal that deploys and runs staging or prod.

# A `host` cannot be a variable. With one, the CLI refuses a profile that is for another workspace.
targets:
  dev: # goes to whichever profile is active, unless you give it a host
    mode: development # prefixes the names with yours, and pauses the schedules
    default: true
    variables:
      notify: ${workspace.current_user.userName}
      service_principal: unused

  staging: # as prod, but with a catalog and a source of its own, and no schedules
    mode: production
    presets: {trigger_pause_status: PAUSED}
    workspace:
      host: https://FILL IN THE STAGING HOST IN targets.yml
      root_path: &root /Workspace/Users/${var.service_principal}/.bundle/${bundle.name}/${bundle.target}
    variables:
      catalog: pricing_staging
      source_catalog: pricing_staging
      job_prefix: "[staging] " # the preset name_prefix would rename the schemas too
    run_as: &identity
      service_principal_name: ${var.service_principal}
    permissions: &managed
      - service_principal_name: ${var.service_principal}
        level: CAN_MANAGE
    # A deploy replaces each resource's permissions and grants with these, so add your own here.
    resources: &governed
      jobs:
        monthly:
          permissions: &operated
            - {group_name: "${var.operators}", level: CAN_MANAGE_RUN}
            - {group_name: "${var.approvers}", level: CAN_VIEW}
            - {group_name: "${var.readers}", level: CAN_VIEW}
        refresh: {permissions: *operated}
        amend: {permissions: *operated}
        fetch: {permissions: *operated}
        score: {permissions: *operated}
        approve:
          permissions:
            - {group_name: "${var.operators}", level: CAN_VIEW}
            - {group_name: "${var.approvers}", level: CAN_MANAGE_RUN}
            - {group_name: "${var.readers}", level: CAN_VIEW}
        audit:
          permissions:
            - {group_name: "${var.operators}", level: CAN_MANAGE_RUN}
            - {group_name: "${var.approvers}", level: CAN_MANAGE_RUN}
            - {group_name: "${var.readers}", level: CAN_VIEW}
      # An audit needs all of these, years later.
      schemas:
        results:
          lifecycle: {prevent_destroy: true}
          grants: # the tables, the volume and the models inherit them. EXECUTE loads a model
            - {principal: "${var.operators}", privileges: [USE_SCHEMA, SELECT, READ_VOLUME, EXECUTE]}
            - {principal: "${var.approvers}", privileges: [USE_SCHEMA, SELECT, READ_VOLUME, EXECUTE]}
            - {principal: "${var.readers}", privileges: [USE_SCHEMA, SELECT, READ_VOLUME, EXECUTE]}
        rows:
          lifecycle: {prevent_destroy: true}
          grants:
            - {principal: "${var.operators}", privileges: [USE_SCHEMA, SELECT, READ_VOLUME]}
      volumes:
        exports: {lifecycle: {prevent_destroy: true}}
        row_files: {lifecycle: {prevent_destroy: true}}
      experiments:
        runs:
          name: /Users/${var.service_principal}/${bundle.name}-${bundle.target}
          lifecycle: {prevent_destroy: true}
          permissions:
            - {group_name: "${var.operators}", level: CAN_READ}
            - {group_name: "${var.approvers}", level: CAN_READ}
            - {group_name: "${var.readers}", level: CAN_READ}
      registered_models:
        frequency: {lifecycle: {prevent_destroy: true}}
        severity: {lifecycle: {prevent_destroy: true}}
        glm: {lifecycle: {prevent_destroy: true}}

  prod:
    mode: production
    workspace:
      host: https://FILL IN THE PROD HOST IN targets.yml
      root_path: *root
    run_as: *identity
    permissions: *managed
    resources: *governed
