# French motor liability (freMTPL2freq and freMTPL2sev, from CASdatasets).
#   ratesmith fit --config conf/freMTPL2.yml --data freMTPL2freq.parquet --claims freMTPL2sev.parquet --out freMTPL2
# The book has no year, so no figure is out of time.
name: freMTPL2
columns:
  exposure: Exposure
  claim_count: ClaimNb
  incurred: ClaimAmount # in the claims table
  policy_id: IDpol
data:
  # 9,116 policies have a count and no claim row. Count the claims that have an amount.
  claims: {count_from: claims}
derived:
  Exposure: {from: Exposure, clip: [null, 1]}
factors:
  Area: {type: categorical}
  VehPower: {type: numeric}
  VehAge: {type: numeric}
  DrivAge: {type: numeric}
  BonusMalus: {type: numeric}
  VehBrand: {type: categorical}
  VehGas: {type: categorical}
  Density: {type: numeric}
  Region: {type: categorical}
large_losses: {quantile: 0.995} # one claim is 4.08m
tuning: {trials: 0}
