# A pull request is tested, and validated against staging. A release is tested, then deployed to staging and prod.
# docs/deploying.md says how to set up the two GitHub environments.
name: bundle

on:
  pull_request:
  release:
    types: [published]

permissions:
  contents: read

jobs:
  test:
    runs-on: ubuntu-24.04
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.12"
      - uses: databricks/setup-cli@v1.13.0
      - run: .ci/run

  validate:
    # A fork's pull request cannot sign in.
    if: github.event_name == 'pull_request' && !github.event.pull_request.head.repo.fork
    uses: ./.github/workflows/target.yml
    permissions: {contents: read, id-token: write}
    with: {target: staging, deploy: false}

  staging:
    if: github.event_name == 'release'
    needs: test
    uses: ./.github/workflows/target.yml
    permissions: {contents: read, id-token: write}
    with: {target: staging, deploy: true}

  prod:
    needs: staging
    uses: ./.github/workflows/target.yml
    permissions: {contents: read, id-token: write}
    with: {target: prod, deploy: true}
