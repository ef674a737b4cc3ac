# Deploy one product to one target, as its service principal. No secret is stored.
name: target

on:
  workflow_call:
    inputs:
      target: {type: string, required: true}
      product: {type: string, required: true} # its folder under products, or empty for the one at the root

jobs:
  bundle:
    runs-on: ubuntu-24.04
    timeout-minutes: 120
    environment: ${{ inputs.target }}${{ inputs.product && '-' }}${{ inputs.product }}
    concurrency: ${{ inputs.target }}-${{ inputs.product }}
    env:
      DATABRICKS_AUTH_TYPE: github-oidc
      DATABRICKS_CLIENT_ID: ${{ vars.SERVICE_PRINCIPAL }}
      DATABRICKS_TOKEN_AUDIENCE: ${{ vars.ACCOUNT_ID }}
      DATABRICKS_BUNDLE_TARGET: ${{ inputs.target }}
      BUNDLE_VAR_service_principal: ${{ vars.SERVICE_PRINCIPAL }}
      BUNDLE_VAR_notify: ${{ vars.NOTIFY }}
    defaults:
      run:
        working-directory: ./${{ inputs.product && 'products/' }}${{ inputs.product }}
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.12"
      - uses: databricks/setup-cli@v1.13.0
      - run: databricks bundle validate --strict
      - run: databricks bundle deploy
      - run: databricks bundle run refresh --only upgrade # brings what an earlier release stored up to date
