-- The "motor" tariff, in DuckDB. Written by ratesmith.
-- It rates a table or view named policies, and adds frequency, severity, pure_premium and unlisted_levels,
-- the number of a row's factors that are rated as (other). It reads:
--   "age": a number
--   "cover": text, or a whole-number code
--   "district": text, or a whole-number code
WITH
-- "age"
table_1 (level_1, frequency, severity, pure_premium) AS (VALUES
  ('<25', 2.803632933660884E0, 1.032723451580968E0, 2.8953774802163434E0),
  ('[25, 60)', 1.0E0, 1.0E0, 1.0E0),
  ('60+', 0.9999999999999999E0, 0.9029955192546927E0, 0.9029955192546926E0),
  ('(missing)', 1.3968015457730425E0, 0.9809001667901963E0, 1.3701228692215814E0)
),
-- "cover"
table_2 (level_1, frequency, severity, pure_premium) AS (VALUES
  ('01', 1.0E0, 1.0E0, 1.0E0),
  ('1', 1.500914306730165E0, 0.9975574331074735E0, 1.4972482231360265E0),
  ('(missing)', 1.26381486821122E0, 0.9987135814366026E0, 1.2621890733040555E0),
  ('(other)', 1.26381486821122E0, 0.9987135814366026E0, 1.2621890733040555E0)
),
-- "district"
table_3 (level_1, frequency, severity, pure_premium) AS (VALUES
  ('Zone 01', 0.792311134836137E0, 1.0E0, 0.792311134836137E0),
  ('Zone 02', 1.0E0, 1.0E0, 1.0E0),
  ('(missing)', 0.8998478139098705E0, 1.0E0, 0.8998478139098705E0),
  ('(other)', 0.8998478139098705E0, 1.0E0, 0.8998478139098705E0)
),
typed AS (
  SELECT *,
    CAST(CAST("age" AS STRING) AS DOUBLE) AS _value_1,
    REGEXP_REPLACE(REGEXP_REPLACE(CAST("cover" AS STRING), '(?s)^[\s\p{Z}]*(.*?)[\s\p{Z}]*$', '\1'), '^(0|-?[1-9][0-9]*)\.(?:00?|0{4,})$', '\1') AS _value_2,
    REGEXP_REPLACE(REGEXP_REPLACE(CAST("district" AS STRING), '(?s)^[\s\p{Z}]*(.*?)[\s\p{Z}]*$', '\1'), '^(0|-?[1-9][0-9]*)\.(?:00?|0{4,})$', '\1') AS _value_3
  FROM policies
),
located AS (
  SELECT *,
    CASE
      WHEN _value_1 IS NULL OR ISNAN(_value_1) THEN '(missing)'
      WHEN _value_1 < 25.0E0 THEN '<25'
      WHEN _value_1 < 60.0E0 THEN '[25, 60)'
      ELSE '60+'
    END AS _level_1,
    CASE
      WHEN _value_2 IS NULL OR _value_2 IN ('', 'NaN', '(missing)') THEN '(missing)'
      WHEN _value_2 IN ('01', '1') THEN _value_2
      ELSE '(other)'
    END AS _level_2,
    CASE
      WHEN _value_3 IS NULL OR _value_3 IN ('', 'NaN', '(missing)') THEN '(missing)'
      WHEN _value_3 IN ('0', '1', '2', '3') THEN 'Zone 01'
      WHEN _value_3 IN ('4', '5') THEN 'Zone 02'
      ELSE '(other)'
    END AS _level_3
  FROM typed
)
SELECT
  located.* EXCLUDE (_value_1, _value_2, _value_3, _level_1, _level_2, _level_3),
  0.641003127209033E0 * table_1.frequency * table_2.frequency * table_3.frequency AS frequency,
  971.3216683545029E0 * table_1.severity * table_2.severity * table_3.severity AS severity,
  627.370332186927E0 * table_1.pure_premium * table_2.pure_premium * table_3.pure_premium AS pure_premium,
  CAST(_level_1 = '(other)' AS INT) + CAST(_level_2 = '(other)' AS INT) + CAST(_level_3 = '(other)' AS INT) AS unlisted_levels
FROM located
LEFT JOIN table_1 ON table_1.level_1 = _level_1
LEFT JOIN table_2 ON table_2.level_1 = _level_2
LEFT JOIN table_3 ON table_3.level_1 = _level_3
