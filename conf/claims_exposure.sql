-- The source table that conf/motor.yml describes, and that the synthetic book fills.
-- Your own table may have any names: map them in the config.
CREATE TABLE IF NOT EXISTS pricing.motor.claims_exposure (
  policy_id         BIGINT COMMENT 'The same in every period of one policy',
  accident_year     INT    COMMENT 'The year in which the exposure was earned',
  exposure_years    DOUBLE COMMENT 'Earned exposure, in years',
  claim_count       INT    COMMENT 'Claims reported so far',
  incurred          DOUBLE COMMENT 'Paid plus outstanding, net of recoveries',
  status            STRING COMMENT 'full_term, short_term or void',
  area_band         STRING COMMENT 'A to F',
  ncd_years         INT    COMMENT 'Years of no-claims discount, 0 to 5',
  vehicle_group     INT    COMMENT 'Insurance group, 1 to 50',
  driver_age        INT,
  annual_mileage    INT,
  conviction_points INT
)
USING DELTA
PARTITIONED BY (accident_year)
COMMENT 'One row for each policy and accident year';
