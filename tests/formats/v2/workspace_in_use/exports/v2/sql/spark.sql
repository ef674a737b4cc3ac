-- The "motor" tariff, in Spark SQL. Written by ratesmith.
-- It rates a table or view named policies, and adds motor_frequency, motor_severity, motor_pure_premium, glass_frequency, glass_severity, glass_pure_premium, combined, pure_premium and unlisted_levels,
-- the number of a row's factors that are rated as (other). It reads:
--   "driver_age": a number
--   "vehicle_group": a number
--   "area": text, or a whole-number code
--   "glass_cover": yes or a number above 0, where glass_cover is yes
WITH
-- "driver_age"
table_1 (level_1, motor_frequency, motor_severity, motor_pure_premium, combined) AS (VALUES
  ('<30', 1.5E0, 1.0E0, 1.5E0, 1.4811152550155724E0),
  ('30+', 1.0E0, 1.0E0, 1.0E0, 1.0E0),
  ('(missing)', 1.1825587673826121E0, 1.0E0, 1.1825587673826121E0, 1.1756874684950287E0)
),
-- "vehicle_group"
table_2 (level_1, motor_frequency, motor_severity, motor_pure_premium, glass_frequency, glass_severity, glass_pure_premium, combined) AS (VALUES
  ('<20', 1.0E0, 0.7863268260746753E0, 0.7863268260746753E0, 0.5E0, 0.6867513260726543E0, 0.34337566303632716E0, 0.766870940264075E0),
  ('20+', 1.0E0, 1.0E0, 1.0E0, 1.0E0, 1.0E0, 1.0E0, 1.0E0),
  ('(missing)', 1.0E0, 0.9062115292922663E0, 0.9062115292922663E0, 1.0E0, 0.8547511762923636E0, 0.8547511762923636E0, 0.9036510549929876E0)
),
-- "area"
table_3 (level_1, motor_frequency, motor_severity, motor_pure_premium, combined) AS (VALUES
  ('A0', 1.0E0, 1.0E0, 1.0E0, 1.0E0),
  ('A1', 1.0E0, 1.0E0, 1.0E0, 1.0E0),
  ('A2', 1.0E0, 1.0E0, 1.0E0, 1.0E0),
  ('A3', 1.0E0, 1.0E0, 1.0E0, 1.0E0),
  ('A4', 1.0E0, 1.0E0, 1.0E0, 1.0E0),
  ('A5', 1.0E0, 1.0E0, 1.0E0, 1.0E0),
  ('A6', 1.0E0, 1.0E0, 1.0E0, 1.0E0),
  ('A7', 1.0E0, 1.0E0, 1.0E0, 1.0E0),
  ('A8', 1.0E0, 1.0E0, 1.0E0, 1.0E0),
  ('new', 1.0E0, 1.0E0, 1.0E0, 1.0E0),
  ('(missing)', 1.0E0, 1.0E0, 1.0E0, 1.0E0),
  ('(other)', 1.0E0, 1.0E0, 1.0E0, 1.0E0)
),
-- "glass_cover"
table_4 (level_1, glass_frequency, glass_pure_premium, combined) AS (VALUES
  ('yes', 1.0E0, 1.0E0, 1.0E0),
  ('no', 0.0E0, 0.0E0, 0.9443160436378227E0),
  ('(missing)', 1.0E0, 1.0E0, 1.0E0),
  ('(other)', 1.0E0, 1.0E0, 1.0E0)
),
typed AS (
  SELECT *,
    CAST(CAST(`driver_age` AS STRING) AS DOUBLE) AS _value_1,
    CAST(CAST(`vehicle_group` AS STRING) AS DOUBLE) AS _value_2,
    REGEXP_REPLACE(REGEXP_REPLACE(REGEXP_REPLACE(REPLACE(REPLACE(CAST(`area` AS STRING), CHR(160), ' '), CHR(0), ' '), '(?s)^[\\t-\\r\\x85\\p\u007bZ}]*(.*?)[\\t-\\r\\x85\\p\u007bZ}]*$', '$1'), '^(0|-?[1-9][0-9]*)\\.(?:00?|0\u007b4,})$', '$1'), '^([0-9]\u007b4}-[0-9]\u007b2}-[0-9]\u007b2})[T ]00:00:00(?:\\.0+)?$', '$1') AS _value_3,
    CASE WHEN LOWER(TRIM(COALESCE(CAST(`glass_cover` AS STRING), ''))) IN ('no', 'n', 'false', '', 'na', 'n/a', '#n/a', '<na>', 'nan', 'nat', 'null', 'none', '.', '\\n', '(missing)') THEN 'no' WHEN LOWER(TRIM(COALESCE(CAST(`glass_cover` AS STRING), ''))) IN ('yes', 'y', 'true') THEN 'yes'
      WHEN CAST(CAST(`glass_cover` AS STRING) AS DOUBLE) > 0 THEN 'yes' ELSE 'no' END AS _value_4
  FROM policies
),
located AS (
  SELECT *,
    CASE
      WHEN _value_1 IS NULL OR ISNAN(_value_1) THEN '(missing)'
      WHEN _value_1 < 30.0E0 THEN '<30'
      ELSE '30+'
    END AS _level_1,
    CASE
      WHEN _value_2 IS NULL OR ISNAN(_value_2) THEN '(missing)'
      WHEN _value_2 < 20.0E0 THEN '<20'
      ELSE '20+'
    END AS _level_2,
    CASE
      WHEN _value_3 IS NULL OR _value_3 IN ('', 'NaN', '(missing)') THEN '(missing)'
      WHEN _value_3 IN ('A0', 'A1', 'A2', 'A3', 'A4', 'A5', 'A6', 'A7', 'A8', 'new') THEN _value_3
      ELSE '(other)'
    END AS _level_3,
    CASE
      WHEN _value_4 IS NULL OR _value_4 IN ('', 'NaN', '(missing)') THEN '(missing)'
      WHEN _value_4 IN ('yes', 'no') THEN _value_4
      ELSE '(other)'
    END AS _level_4
  FROM typed
)
SELECT
  located.* EXCEPT (_value_1, _value_2, _value_3, _value_4, _level_1, _level_2, _level_3, _level_4),
  0.10751561125452297E0 * table_1.motor_frequency * table_2.motor_frequency * table_3.motor_frequency AS motor_frequency,
  4358.467234786158E0 * table_1.motor_severity * table_2.motor_severity * table_3.motor_severity AS motor_severity,
  510.02392428001116E0 * table_1.motor_pure_premium * table_2.motor_pure_premium * table_3.motor_pure_premium AS motor_pure_premium,
  0.08919004353531448E0 * table_2.glass_frequency * table_4.glass_frequency AS glass_frequency,
  516.5823126362607E0 * table_2.glass_severity AS glass_severity,
  42.852462516093574E0 * table_2.glass_pure_premium * table_4.glass_pure_premium AS glass_pure_premium,
  547.1749119475087E0 * table_1.combined * table_2.combined * table_3.combined * table_4.combined AS combined,
  510.02392428001116E0 * table_1.motor_pure_premium * table_2.motor_pure_premium * table_3.motor_pure_premium
    + 42.852462516093574E0 * table_2.glass_pure_premium * table_4.glass_pure_premium AS pure_premium,
  CAST(_level_1 = '(other)' AS INT) + CAST(_level_2 = '(other)' AS INT) + CAST(_level_3 = '(other)' AS INT) + CAST(_level_4 = '(other)' AS INT) AS unlisted_levels
FROM located
LEFT JOIN table_1 ON table_1.level_1 = _level_1
LEFT JOIN table_2 ON table_2.level_1 = _level_2
LEFT JOIN table_3 ON table_3.level_1 = _level_3
LEFT JOIN table_4 ON table_4.level_1 = _level_4
