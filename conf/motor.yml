# The bundle's config, for pricing.motor.claims_exposure (conf/claims_exposure.sql).
# Only `columns` and `factors` are required. docs/reference/config.md lists every key.
name: motor

columns: # role: your column
  period: accident_year # a year or a date
  exposure: exposure_years
  claim_count: claim_count
  incurred: incurred # without it, only frequency is modelled
  policy_id: policy_id

data:
  on_invalid: stop # or quarantine, to set faulty rows aside and go on
  drop: {status: [void]}
  # periods: {first: 2019}

derived:
  has_convictions: {from: conviction_points, flag: {above: 0}}

factors:
  area_band: {type: categorical, base: A} # default base: the level with most exposure
  ncd_years: {type: numeric, bands: [1, 2, 3, 4, 5], base: 0, monotone: decreasing}
  vehicle_group: {type: numeric} # no bands: they are found
  driver_age: {type: numeric, bands: [22, 25, 30, 40, 55, 71], base: 30} # lower <= age < upper
  annual_mileage: {type: numeric}
  has_convictions: {type: categorical, base: 0}

# With no `projection`, the claims are trended to a year after the newest period ends, or after today if it has not.

validation:
  ibnr_buffer: 1 # periods between training and test, while claims develop
  min_train_periods: 2
  train_periods: null # a number makes the window roll

tuning: {trials: 20} # 0 = good fixed parameters, with early stopping
tariff: {max_interactions: auto} # two-way tables, as many as held-out claims bear out; 0 for none
seed: 42
