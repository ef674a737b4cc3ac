-- The "motor" tariff, in DuckDB. Written by ratesmith.
-- It rates a table or view named policies, and adds motor_frequency, motor_severity, motor_pure_premium, glass_frequency, glass_severity, glass_pure_premium, combined, pure_premium, premium, renewal_premium and unlisted_levels,
-- the number of a row's factors that are rated as (other). It reads:
--   "driver_age": a number
--   "vehicle_group": a number
--   "area": text, or a whole-number code
--   "glass_cover": yes or a number above 0, where glass_cover is yes
--   "current_premium": what the policy pays now, or NULL for new business
WITH
-- "driver_age"
table_1 (level_1, motor_frequency, motor_severity, motor_pure_premium, combined) AS (VALUES
  ('<30', 1.5E0, 1.0E0, 1.610345274722199E0, 1.5853094938156187E0),
  ('30+', 1.0E0, 1.0E0, 1.0E0, 1.0E0),
  ('(missing)', 1.1772037907367656E0, 1.0E0, 1.199560435992907E0, 1.1913886570165266E0)
),
-- "vehicle_group"
table_2 (level_1, motor_frequency, motor_severity, motor_pure_premium, glass_frequency, glass_severity, glass_pure_premium, combined) AS (VALUES
  ('<20', 1.0131665138282275E0, 0.8177560748568582E0, 0.7563084853450158E0, 1.0E0, 0.7094490483403589E0, 0.5985423917216097E0, 0.7495137292369612E0),
  ('20+', 1.0E0, 1.0E0, 1.0E0, 1.0E0, 1.0E0, 1.0E0, 1.0E0),
  ('(missing)', 1.0057792336483626E0, 0.9200069024999671E0, 0.9586219776431225E0, 1.0E0, 0.8652757777819501E0, 0.8652757777819501E0, 0.9545725144778244E0)
),
-- "area"
table_3 (level_1, motor_frequency, motor_severity, motor_pure_premium, combined) AS (VALUES
  ('A0', 1.0183684482645818E0, 1.0033151809476741E0, 1.0217445239419811E0, 1.0211089079755826E0),
  ('A1', 1.0034922385948406E0, 1.0339656773920032E0, 1.037576532236332E0, 1.0345184000596217E0),
  ('A2', 1.004418721883681E0, 1.0493193014098918E0, 1.0539559515700008E0, 1.0504452646772646E0),
  ('A3', 0.9948805442188872E0, 1.0492839644287741E0, 1.0439122015710502E0, 1.0419568176403853E0),
  ('A4', 1.0515675839189238E0, 1.0709572950276987E0, 1.2441242162485597E0, 1.2344188809958467E0),
  ('A5', 1.0E0, 1.0E0, 1.0E0, 1.0E0),
  ('A6', 1.019155571274711E0, 1.0894992529244816E0, 1.1103692335176207E0, 1.1056889861429324E0),
  ('A7', 1.0228301663763257E0, 1.0168569940793237E0, 1.0400720084350852E0, 1.0375399176745026E0),
  ('A8', 1.0004451880728378E0, 0.9916969638300978E0, 0.9921384554902644E0, 0.9923253985296913E0),
  ('new', 1.0034922385948406E0, 1.0339656773920032E0, 1.037576532236332E0, 1.0345184000596217E0),
  ('(missing)', 1.0124297889999792E0, 1.0339282441635405E0, 1.0590883304681689E0, 1.0562645352183537E0),
  ('(other)', 1.0124297889999792E0, 1.0339282441635405E0, 1.0590883304681689E0, 1.0562645352183537E0)
),
-- "glass_cover"
table_4 (level_1, glass_frequency, glass_pure_premium, combined) AS (VALUES
  ('yes', 1.0E0, 1.0E0, 1.0E0),
  ('no', 0.0E0, 0.0E0, 0.9406645897252338E0),
  ('(missing)', 1.0E0, 1.0E0, 1.0E0),
  ('(other)', 1.0E0, 1.0E0, 1.0E0)
),
typed AS (
  SELECT *,
    CAST(CAST("driver_age" AS STRING) AS DOUBLE) AS _value_1,
    CAST(CAST("vehicle_group" AS STRING) AS DOUBLE) AS _value_2,
    REGEXP_REPLACE(REGEXP_REPLACE(REGEXP_REPLACE(NFC_NORMALIZE(REPLACE(REPLACE(CAST("area" AS STRING), CHR(160), ' '), CHR(0), ' ')), '(?s)^[\t-\r\x85\p{Z}]*(.*?)[\t-\r\x85\p{Z}]*$', '\1'), '^(0|-?[1-9][0-9]*)\.(?:00?|0{4,})$', '\1'), '^([0-9]{4}-[0-9]{2}-[0-9]{2})[T ]00:00:00(?:\.0+)?$', '\1') AS _value_3,
    CASE WHEN LOWER(TRIM(COALESCE(CAST("glass_cover" AS STRING), ''))) IN ('no', 'n', 'false', '', 'na', 'n/a', '#n/a', '<na>', 'nan', 'nat', 'null', 'none', '.', '\n', '(missing)') THEN 'no' WHEN LOWER(TRIM(COALESCE(CAST("glass_cover" AS STRING), ''))) IN ('yes', 'y', 'true') THEN 'yes'
      WHEN CAST(CAST("glass_cover" AS STRING) AS DOUBLE) > 0 THEN 'yes' ELSE 'no' END AS _value_4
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
  located.* EXCLUDE (_value_1, _value_2, _value_3, _value_4, _level_1, _level_2, _level_3, _level_4),
  0.10557654203259118E0 * table_1.motor_frequency * table_2.motor_frequency * table_3.motor_frequency AS motor_frequency,
  3866.519103558349E0 * table_1.motor_severity * table_2.motor_severity * table_3.motor_severity AS motor_severity,
  434.7636295005187E0 * table_1.motor_pure_premium * table_2.motor_pure_premium * table_3.motor_pure_premium AS motor_pure_premium,
  0.06851198487425532E0 * table_2.glass_frequency * table_4.glass_frequency AS glass_frequency,
  508.8838543203266E0 * table_2.glass_severity AS glass_severity,
  36.503463661882876E0 * table_2.glass_pure_premium * table_4.glass_pure_premium AS glass_pure_premium,
  467.57260685846074E0 * table_1.combined * table_2.combined * table_3.combined * table_4.combined AS combined,
  434.7636295005187E0 * table_1.motor_pure_premium * table_2.motor_pure_premium * table_3.motor_pure_premium
    + 36.503463661882876E0 * table_2.glass_pure_premium * table_4.glass_pure_premium AS pure_premium,
  GREATEST((434.7636295005187E0 * table_1.motor_pure_premium * table_2.motor_pure_premium * table_3.motor_pure_premium
    + 36.503463661882876E0 * table_2.glass_pure_premium * table_4.glass_pure_premium) * 1.3857420267886635E0 + 43.75E0, 350.0E0) AS premium,
  CASE WHEN CAST(located."current_premium" AS DOUBLE) > 0 THEN LEAST(LEAST(GREATEST((434.7636295005187E0 * table_1.motor_pure_premium * table_2.motor_pure_premium * table_3.motor_pure_premium
    + 36.503463661882876E0 * table_2.glass_pure_premium * table_4.glass_pure_premium) * 1.3857420267886635E0 + 43.75E0, 350.0E0), CAST(located."current_premium" AS DOUBLE) * (1 + 0.5E0)), GREATEST((434.7636295005187E0 * table_1.motor_pure_premium * table_2.motor_pure_premium * table_3.motor_pure_premium
    + 36.503463661882876E0 * table_2.glass_pure_premium * table_4.glass_pure_premium) * 1.3857420267886635E0 + 43.75E0, 350.0E0) * 1.0E0) END AS renewal_premium,
  CAST(_level_1 = '(other)' AS INT) + CAST(_level_2 = '(other)' AS INT) + CAST(_level_3 = '(other)' AS INT) + CAST(_level_4 = '(other)' AS INT) AS unlisted_levels
FROM located
LEFT JOIN table_1 ON table_1.level_1 = _level_1
LEFT JOIN table_2 ON table_2.level_1 = _level_2
LEFT JOIN table_3 ON table_3.level_1 = _level_3
LEFT JOIN table_4 ON table_4.level_1 = _level_4
