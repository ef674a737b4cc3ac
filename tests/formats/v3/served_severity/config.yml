name: motor
columns:
  exposure: exposure
  claim_count: claims
  period: year
  incurred: cost
  policy_id: null
  start_date: null
  end_date: null
  excess: null
  limit: null
factors:
  age:
    type: numeric
    base: null
    bands:
    - 25.0
    - 60.0
    monotone: decreasing
    unknown: []
    control: false
    zones: null
    order: null
    fixed: null
    location: null
    lookup: null
  cover:
    type: categorical
    base: '01'
    bands: null
    monotone: null
    unknown: []
    control: false
    zones: null
    order: null
    fixed: null
    location: null
    lookup: null
  district:
    type: categorical
    base: null
    bands: null
    monotone: null
    unknown: []
    control: false
    zones: 2
    order: null
    fixed: null
    location: null
    lookup: null
  postcode:
    type: categorical
    base: null
    bands: null
    monotone: null
    unknown: []
    control: false
    zones: null
    order: null
    fixed: null
    location: null
    lookup: null
  trend:
    type: numeric
    base: null
    bands: null
    monotone: null
    unknown: []
    control: true
    zones: null
    order: null
    fixed: null
    location: null
    lookup: null
derived:
  trend:
    from: year
    year_of: null
    days_between: null
    years_between: null
    period_of: null
    earliest: null
    prefix: null
    plus: []
    minus: null
    times: null
    per: null
    fill: null
    scale: null
    divide: null
    floor: false
    clip: null
    log: false
    centre: 2021.0
    flag: null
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
    amount: null
    claim_id: null
    rows: null
    as_at: null
    loss_date: null
    keep: {}
    drop: {}
    count_from: policies
    sheet: null
  decimal: null
  dates: null
  encoding: null
  sheet: null
  max_unpacked_gb: 2.0
perils: {}
validation:
  ibnr_buffer: 1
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
  cap: 3000.0
  quantile: null
projection:
  development: null
  trend:
    frequency: null
    severity: null
    large_losses: null
  exclude: {}
  catastrophes: null
  to: null
  months_ahead: null
  valued_at: null
  segment_drift: true
  period_offset: null
explain:
  shap: interventional
  normalise: base
  bootstrap: 0
tariff:
  method: refit
  max_interactions: 1
  max_two_way_cells: 450
  max_bands: 80
  min_exposure_share: null
  keep_bands: true
  band_labels: interval
  overrides: []
  accept_loadings: {}
premium: null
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
