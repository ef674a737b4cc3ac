# The motor product. docs/deploying.md takes a first deployment step by step, and says how to add another product.
bundle:
  name: ratesmith

include:
  - targets.yml
  - resources/*.yml
  - compute/serverless.yml # or compute/classic.yml
  # - dashboard/*.yml # optional: see docs/monitoring.md

variables:
  schema: {default: motor_rating}
  source_table: {default: "${var.source_catalog}.motor.claims_exposure"}
  claims_table: {default: ""}
  config: {default: conf/motor.yml}
  schedule: {default: "0 0 6 15 * ?"} # 06:00 on the 15th
  operators: {default: pricing-operators}
  approvers: {default: pricing-committee}
  readers: {default: pricing-readers}
