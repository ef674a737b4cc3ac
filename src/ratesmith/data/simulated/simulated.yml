# The demo's config, for the simulated book.
name: motor
columns:
  policy_id: policy_id
  start_date: start_date
  end_date: end_date
  incurred: amount
data:
  claims:
    rows: transactions
    claim_id: claim_ref
    loss_date: loss_date
    as_at: booked_on
factors:
  postcode: {type: categorical, location: [latitude, longitude]}
  driver_age: {type: numeric, bands: [19, 21, 25, 30, 35, 45, 60], base: 45}
  ncd_years: {type: numeric, bands: [1, 2, 3, 4, 5], base: 5, monotone: decreasing}
  vehicle_group: {type: numeric, base: 20}
  annual_mileage: {type: numeric, base: 8000}
perils:
  injury:
    claims: {peril: [injury]}
    large_losses: {cap: 50000}
    projection: {trend: {frequency: -0.02}}
  damage:
    claims: {peril: [damage]}
  glass:
    claims: {peril: [glass]}
    covered: glass_cover
    factors: [postcode, vehicle_group, annual_mileage]
projection:
  development: chain_ladder
  trend: {frequency: 0, severity: fitted}
premium:
  claims_handling: 0.05
  reinsurance: 12
  fixed_expense: 35
  variable_expense: 0.15
  profit: 0.05
  minimum: 350
  charged: current_premium
  rate_changes: {2021-01-01: 0.06, 2022-07-01: 0.08, 2024-01-01: 0.09}
  selected_change: 0.05
  renewal: {cap: 0.25, ceiling: new_business}
tuning: {trials: 0}
tariff: {max_interactions: auto, band_labels: whole}
