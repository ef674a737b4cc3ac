# French commercial motor, 2011-13 (pg16trainpol and pg16trainclaim, from CASdatasets).
#   ratesmith run --config conf/pg16.yml --data pg16trainpol.parquet --claims pg16trainclaim.parquet --workspace pg16
name: pg16
columns:
  period: Year
  exposure: Exposure
  claim_count: ClaimNb
  incurred: ClaimCharge # in the claims table
  policy_id: PolicyID # a fleet: its vehicles stay together in any split
data:
  claims:
    keys: [PolicyID, LicNb, Year, BeginDate, EndDate]
factors: # VehiclCateg has one level, so it is left out
  PolicyAgeCateg: {type: categorical}
  CompanyCreation: {type: categorical}
  FleetMgt: {type: categorical}
  Area: {type: categorical}
  FleetSizeCateg: {type: categorical}
  PayFreq: {type: categorical}
  VehiclAge: {type: categorical}
  Deduc: {type: categorical}
  VehiclNb: {type: categorical}
  SumInsured: {type: categorical}
  PolicyCateg: {type: categorical}
  BusinessType: {type: categorical}
  ChannelDist: {type: categorical}
  VehiclPower: {type: categorical}
# Three years leave no room for a buffer: 2011 -> 2012 tunes, and 2011-12 -> 2013 tests.
validation: {ibnr_buffer: 0, min_train_periods: 1}
tuning: {trials: 10}
