# The config for the synthetic book.
name: motor
columns:
  period: accident_year
  exposure: exposure_years
  claim_count: claim_count
  incurred: incurred
  policy_id: policy_id
data:
  drop: {status: [void]}
derived:
  has_convictions: {from: conviction_points, flag: {above: 0}}
  year: {from: accident_year, centre: 2021}
factors:
  area_band: {type: categorical, base: A}
  ncd_years: {type: numeric, bands: [1, 2, 3, 4, 5], base: 0, monotone: decreasing}
  vehicle_group: {type: numeric}
  driver_age: {type: numeric, bands: [22, 25, 30, 40, 55, 71], base: 30}
  annual_mileage: {type: numeric}
  has_convictions: {type: categorical, base: 0}
  year: {type: numeric, control: true}
tuning: {trials: 4}
