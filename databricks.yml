# The ratesmith bundle. docs/deploying.md takes a first deployment step by step.
bundle:
  name: ratesmith
  deployment:
    fail_on_active_runs: true

include:
  - resources/*.yml
  # - dashboard/*.yml # optional: see docs/monitoring.md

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
  service_principal:
    description: The application id of the service principal that deploys and runs prod.
  approvers:
    description: The group that may run prod's approval job.
    default: pricing-committee
  operators:
    description: The group that may run and repair prod's other jobs, and read the results.
    default: pricing-operators
  readers:
    description: The group that may see prod's jobs, and read the results.
    default: pricing-readers

targets:
  dev:
    mode: development # prefixes the names with yours, and pauses the schedules
    default: true
    variables:
      notify: ${workspace.current_user.userName}
      service_principal: unused

  prod:
    mode: production
    workspace:
      root_path: /Workspace/Users/${var.service_principal}/.bundle/${bundle.name}/${bundle.target}
    run_as:
      service_principal_name: ${var.service_principal}
    permissions:
      - service_principal_name: ${var.service_principal}
        level: CAN_MANAGE
    # A deploy replaces each resource's permissions and grants with these, so add your own here.
    resources:
      jobs:
        monthly:
          permissions: &operated
            - {group_name: "${var.operators}", level: CAN_MANAGE_RUN}
            - {group_name: "${var.approvers}", level: CAN_VIEW}
            - {group_name: "${var.readers}", level: CAN_VIEW}
        refresh: {permissions: *operated}
        amend: {permissions: *operated}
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
            - {principal: "${var.readers}", privileges: [USE_SCHEMA, SELECT, READ_VOLUME, EXECUTE]}
            - {principal: "${var.approvers}", privileges: [USE_SCHEMA, READ_VOLUME]}
      volumes:
        exports: {lifecycle: {prevent_destroy: true}}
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
