# French private motor, 2003-04, with six perils (fremotor1prem0304a and fremotor1sev0304a, from CASdatasets).
#   ratesmith fit --config conf/fremotor1.yml --data fremotor1prem0304a.parquet --claims fremotor1sev0304a.parquet --out fremotor1
name: fremotor1
columns:
  policy_id: IDpol
  period: Year
  exposure: 1 # the book gives none, so each row is taken for a whole year
data:
  claims:
    loss_date: OccurDate
    amount: Payment
    rows: claims # an IDclaim is shared by claims on different policies, so it is not used
  on_invalid: quarantine # six policies have two rows in one year
  # 1,314 claims of 2004 are on policies that have no row for that year. Their exposure is missing too, so
  # leaving both out does not lower the rate.
  max_lost_share: 0.22 # the public book lacks many claims' policies, and some claims' covers
protected: [DrivGender]
factors:
  DrivAge: {type: numeric}
  BonusMalus: {type: numeric, monotone: increasing}
  LicenceNb: {type: numeric}
  VehAge: {type: numeric}
  VehClass:
    type: categorical
    order: [Cheapest, Cheaper, Cheap, Medium low, Medium, Medium high, Expensive, More expensive, Most expensive]
  VehPower: {type: categorical}
  VehGas: {type: categorical}
  VehUsage: {type: categorical}
  Garage: {type: categorical}
  Area: {type: categorical}
  Region: {type: categorical}
  Channel: {type: categorical}
  PayFreq: {type: categorical}
perils: # a policy has a cover if it pays a premium for it
  liability: {claims: {Guarantee: [TPL]}, large_losses: {cap: 50000}}
  damage: {claims: {Guarantee: [Damage]}, covered: PremDamAll}
  theft: {claims: {Guarantee: [Theft]}, covered: PremTheft}
  windscreen: {claims: {Guarantee: [Windscreen]}, covered: PremWindscreen}
  fire: {claims: {Guarantee: [Fire]}, covered: PremFire}
  other: {claims: {Guarantee: [Other]}}
# Two years leave no room for a buffer: 2003 trains the tariff that 2004 tests.
validation: {ibnr_buffer: 0, min_train_periods: 1}
derived: # the premium for the covers that the perils stand for; PremTot has others too
  charged: {from: PremTPLM, plus: [PremTPLV, PremDamAll, PremTheft, PremWindscreen, PremFire]}
  liability_premium: {from: PremTPLM, plus: [PremTPLV]}
premium: # the book has no expenses, so these are only an illustration
  claims_handling: 0.05
  fixed_expense: 20
  variable_expense: 0.2
  profit: 0.05
  charged: charged
  charged_by_peril:
    {liability: liability_premium, damage: PremDamAll, theft: PremTheft, windscreen: PremWindscreen, fire: PremFire}
tuning: {trials: 0}
