# A pull request is tested, and never signs in: it can change what the CLI runs, and its tests validate the bundle
# against a stand-in. A release is tested, then each product is deployed to staging and prod. See docs/deploying.md.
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
    outputs:
      products: ${{ steps.products.outputs.names }}
    steps:
      - uses: actions/checkout@v4
      - id: products # the one at the root has no name
        run: >-
          git ls-files databricks.yml 'products/*/databricks.yml' |
          jq -Rrs '"names=" + ([split("\n")[] | select(. != "") | split("/")[1] // ""] | tojson)' >> "$GITHUB_OUTPUT"
      - uses: actions/setup-python@v5
        with:
          python-version: "3.12"
      - uses: databricks/setup-cli@v1.13.0
      - run: .ci/run

  staging:
    if: github.event_name == 'release'
    needs: test
    strategy:
      fail-fast: false
      matrix:
        product: ${{ fromJSON(needs.test.outputs.products) }}
    uses: ./.github/workflows/target.yml
    permissions: {contents: read, id-token: write}
    with: {target: staging, product: "${{ matrix.product }}"}

  prod:
    needs: [test, staging]
    strategy:
      fail-fast: false
      matrix:
        product: ${{ fromJSON(needs.test.outputs.products) }}
    uses: ./.github/workflows/target.yml
    permissions: {contents: read, id-token: write}
    with: {target: prod, product: "${{ matrix.product }}"}
