# Validate one target of the bundle as its service principal, and deploy it if asked. No secret is stored.
name: target

on:
  workflow_call:
    inputs:
      target: {type: string, required: true}
      deploy: {type: boolean, required: true}

jobs:
  bundle:
    runs-on: ubuntu-24.04
    timeout-minutes: 20
    environment: ${{ inputs.target }}
    concurrency: ${{ inputs.target }}-${{ inputs.deploy || github.ref }}
    env:
      DATABRICKS_AUTH_TYPE: github-oidc
      DATABRICKS_CLIENT_ID: ${{ vars.SERVICE_PRINCIPAL }}
      DATABRICKS_BUNDLE_TARGET: ${{ inputs.target }}
      BUNDLE_VAR_service_principal: ${{ vars.SERVICE_PRINCIPAL }}
      BUNDLE_VAR_notify: ${{ vars.NOTIFY }}
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.12"
      - uses: databricks/setup-cli@v1.13.0
      - run: databricks bundle validate --strict
      - if: inputs.deploy
        run: databricks bundle deploy
