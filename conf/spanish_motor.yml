# Spanish motor, 2015-18 (Lledó and Pavía, doi:10.17632/5cxyb5fp4f), read as it was published.
#   ratesmith fit --config conf/spanish_motor.yml --data spanish_motor.csv.gz --out spanish
# Its claim rate falls five-fold over the years: it shows input and drift, not accuracy.
name: spanish_motor
columns:
  period: Date_last_renewal
  exposure: exposure
  claim_count: N_claims_year
  incurred: Cost_claims_year
  policy_id: ID
data:
  dates: day_first
derived:
  exposure: {years_between: [Date_last_renewal, Date_next_renewal]}
  driver_age: {years_between: [Date_birth, Date_last_renewal], floor: true}
  years_licensed: {years_between: [Date_driving_licence, Date_last_renewal], floor: true, clip: [0, null]}
  vehicle_age: {year_of: Date_last_renewal, minus: Year_matriculation}
  year: {year_of: Date_last_renewal, centre: 2016}
factors: # the claims history and lapse columns leak the outcome, so they are left out
  driver_age: {type: numeric}
  years_licensed: {type: numeric}
  vehicle_age: {type: numeric}
  Power: {type: numeric}
  Value_vehicle: {type: numeric}
  Length: {type: numeric} # NA is a missing number
  Type_fuel: {type: categorical} # here NA is a level
  Type_risk: {type: categorical}
  Area: {type: categorical}
  Second_driver: {type: categorical}
  Payment: {type: categorical}
  Distribution_channel: {type: categorical}
  year: {type: numeric, control: true}
validation: {ibnr_buffer: 0}
projection: none # its claim rate falls five-fold in four years, which is no trend to carry on
large_losses: {quantile: 0.995}
premium: # the book has no expenses, so these are only an illustration
  claims_handling: 0.05
  fixed_expense: 20
  variable_expense: 0.2
  profit: 0.05
  charged: Premium
  term_months: 0 # a row's period is the year in which it was written
tuning: {trials: 0}
