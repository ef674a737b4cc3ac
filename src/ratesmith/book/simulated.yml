# The demo's config, for the simulated book.
name: motor
columns:
  policy_id: policy_id
  start_date: start_date
  end_date: end_date
  incurred: amount
data:
  earned_to: 2024-12-31
  claims:
    rows: transactions
    claim_id: claim_ref
    loss_date: loss_date
    as_at: booked_on
factors:
  postcode: {type: categorical, location: [latitude, longitude]}
  driver_age: {type: numeric, bands: [19, 21, 25, 30, 35, 45, 60], base: 45}
  ncd_years: {type: numeric, bands: [1, 2, 3, 4, 5], base: 5, monotone: decreasing}
  vehicle_group: {type: numeric, bands: [10, 15, 20, 25, 30, 35, 40], base: 20}
  annual_mileage: {type: numeric, bands: [4000, 6000, 8000, 10000, 12000, 16000], base: 8000}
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
  valued_at: 2024-12-31
  to: 2026-01-01 # the average loss date of annual policies that are written through 2025
  development: chain_ladder
  trend: {frequency: 0, severity: fitted}
tuning: {trials: 0}
