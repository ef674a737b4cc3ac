# US workers' compensation losses by occupation class, from CASdatasets (Dutang and Charpentier).
# There is no claim count, so the pure premium is the only model.
name: workers_compensation
columns:
  period: YR
  exposure: payroll_hundreds
  incurred: LOSS
data:
  exposure_unit: 100 of payroll
derived:
  payroll_hundreds: {from: PR, divide: 100}
  occupation: {from: CL}
factors:
  occupation: {type: categorical}
validation: {ibnr_buffer: 0} # the losses are final
projection:
  exclude: {7: A third below the earlier years} # without this, the run stops to ask whether that will last
tuning: {trials: 0}
