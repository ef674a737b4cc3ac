name: motor
columns:
  exposure: null
  claim_count: null
  period: null
  incurred: null
  policy_id: policy_id
  start_date: start_date
  end_date: end_date
  excess: null
  limit: null
factors:
  driver_age:
    type: numeric
    base: null
    bands:
    - 30.0
    monotone: null
    unknown: []
    control: false
    zones: null
    order: null
    fixed: null
    location: null
    lookup: null
  vehicle_group:
    type: numeric
    base: null
    bands:
    - 20.0
    monotone: null
    unknown: []
    control: false
    zones: null
    order: null
    fixed: null
    location: null
    lookup: null
derived: {}
protected: []
data:
  on_invalid: stop
  period_length: year
  periods:
    first: null
    last: null
  earned_to: null
  exposure_unit: null
  exposure_is: null
  end_date_is: null
  unknown_amounts: null
  repeated_rows: null
  max_lost_share: 0.05
  keep: {}
  drop: {}
  claims:
    keys: {}
    match: exact
    amount: amount
    claim_id: claim_ref
    rows: transactions
    as_at: booked_on
    loss_date: loss_date
    keep: {}
    drop: {}
    count_from: policies
    sheet: null
  decimal: null
  dates: null
  encoding: null
  sheet: null
  max_unpacked_gb: 2.0
perils:
  motor:
    claim_count: null
    incurred: null
    claims:
      peril:
      - injury
      - damage
    exposure: null
    covered: null
    factors: null
    large_losses:
      cap: 10000.0
      quantile: null
    validation: null
    projection:
      development: null
      trend:
        frequency: null
        severity: null
        large_losses: null
      exclude: {}
      catastrophes: null
  glass:
    claim_count: null
    incurred: null
    claims:
      peril:
      - glass
    exposure: null
    covered: glass_cover
    factors:
    - vehicle_group
    large_losses: null
    validation: null
    projection:
      development: null
      trend:
        frequency: null
        severity: null
        large_losses: null
      exclude: {}
      catastrophes: null
validation:
  ibnr_buffer: 0
  min_train_periods: 2
  train_periods: null
tuning:
  trials: 0
  parallel: 1
training:
  depth: null
  learning_rate: 0.4
  l2_leaf_reg: null
  max_trees: 8
  average: 1
  memory_gb: 4.0
large_losses:
  cap: null
  quantile: null
projection:
  development:
    counts: chain_ladder
    costs: chain_ladder
    tail: 1.0
    months: null
  trend:
    frequency: 0.0
    severity: 0.05
    large_losses: null
  exclude: {}
  catastrophes: null
  to: null
  months_ahead: 12
  valued_at: '2024-12-30'
  segment_drift: true
  period_offset: null
explain:
  shap: interventional
  normalise: base
  bootstrap: 0
tariff:
  method: refit
  max_interactions: 0
  max_two_way_cells: 450
  max_bands: 80
  min_exposure_share: null
  keep_bands: true
  band_labels: interval
  overrides: []
  accept_loadings: {}
premium:
  claims_handling: 0.0
  reinsurance: 0.0
  fixed_expense: 35.0
  variable_expense: 0.2
  profit: 0.0
  minimum: 350.0
  charged: current_premium
  charged_by_peril: {}
  rate_changes: {}
  term_months: 12.0
  current_rates: null
  selected_change: 0.05
  renewal:
    cap: 0.5
    collar: null
    ceiling: new_business
review:
  one_ways:
    credibility_k: 500.0
    pool: false
    order: level
  ebm: false
  incumbent:
    frequency: null
    severity: null
    table: null
  stability_periods: 0
  proxy_threshold: 0.3
drift:
  from_previous: 0.05
  from_live: 0.15
  mix_shift: 0.1
  action: alert
export:
  layout: long
  decimals: 4
  columns: {}
  factors: {}
job:
  keep_snapshots: 12
seed: 42
