# The ratesmith bundle. docs/deploying.md takes a first deployment step by step.
bundle:
  name: ratesmith
  databricks_cli_version: ">= 1.13.0"
  deployment:
    fail_on_active_runs: true

include:
  - resources/*.yml
  - compute/serverless.yml # or compute/classic.yml
  # - dashboard/*.yml # optional: see docs/monitoring.md

presets:
  tags: {application: ratesmith, environment: "${bundle.target}", cost_centre: "${var.cost_centre}"}

artifacts:
  ratesmith:
    type: whl
    # dist is emptied first, or a rollback would deploy the newer wheel that it found there.
    build: >-
      python3 -c "import shutil; shutil.rmtree('dist', ignore_errors=True)" &&
      python3 -m pip wheel --no-deps --wheel-dir dist .
    dynamic_version: true # or serverless reuses the wheel that it cached under the same version

variables:
  catalog:
    description: The catalog for the results. It must exist.
    default: pricing
  schema:
    description: The schema that the bundle creates for the results. Keep the source table out of it.
    default: motor_rating
  source_table:
    description: The policies, as a Delta table.
    default: pricing.motor.claims_exposure
  claims_table:
    description: One row for each claim, if the policies do not hold their counts and costs.
    default: ""
  config:
    description: The config, as a path within this folder.
    default: conf/motor.yml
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
  approvers:
    description: The group that may run prod's approval job.
    default: pricing-committee
  operators:
    description: The group that may run and repair prod's other jobs, and read the results.
    default: pricing-operators
  readers:
    description: The group that may see prod's jobs, and read the results.
    default: pricing-readers

# Fill in each target's `host` before you deploy. It cannot be a variable. The CLI then refuses a profile that is for
# another workspace. A target whose host is empty goes to whichever profile is active, and the workflow cannot deploy it.
targets:
  dev:
    mode: development # prefixes the names with yours, and pauses the schedules
    default: true
    workspace:
      host: "" # https://YOUR-DEV-WORKSPACE
    variables:
      notify: ${workspace.current_user.userName}
      service_principal: unused

  staging: # as prod, but with a catalog of its own, and no schedules
    mode: production
    presets: {trigger_pause_status: PAUSED}
    workspace:
      host: "" # https://YOUR-STAGING-WORKSPACE
      root_path: &root /Workspace/Users/${var.service_principal}/.bundle/${bundle.name}/${bundle.target}
    variables:
      catalog: pricing_staging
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
          grants: # the tables, the volumes and the models inherit them. EXECUTE loads a model
            - {principal: "${var.operators}", privileges: [USE_SCHEMA, SELECT, READ_VOLUME, EXECUTE]}
            - {principal: "${var.readers}", privileges: [USE_SCHEMA, SELECT, READ_VOLUME, EXECUTE]}
            - {principal: "${var.approvers}", privileges: [USE_SCHEMA]}
      volumes:
        exports:
          lifecycle: {prevent_destroy: true}
          grants: # approvers read no policy's row, so they are not given the volume `editing`
            - {principal: "${var.approvers}", privileges: [READ_VOLUME]}
      experiments:
        runs:
          name: /Users/${var.service_principal}/${bundle.name}-${bundle.target}
          lifecycle: {prevent_destroy: true}
          permissions:
            - {group_name: "${var.operators}", level: CAN_READ}
            - {group_name: "${var.readers}", level: CAN_READ}
      registered_models:
        frequency: {lifecycle: {prevent_destroy: true}}
        severity: {lifecycle: {prevent_destroy: true}}
        glm: {lifecycle: {prevent_destroy: true}}

  prod:
    mode: production
    workspace:
      host: "" # https://YOUR-PROD-WORKSPACE
      root_path: *root
    run_as: *identity
    permissions: *managed
    resources: *governed
