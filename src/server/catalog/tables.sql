-- The catalog's tables that have rows. Those whose names begin with an underscore come from snapshot.rs.
-- The one role has the oid 10, and pg_catalog has 11.

CREATE VIEW pg_namespace AS
SELECT oid, name AS nspname, 10::oid AS nspowner, NULL::text[] AS nspacl FROM _schemas;

CREATE VIEW pg_class AS
SELECT oid, name AS relname, schema_oid AS relnamespace, 0::oid AS reltype, 0::oid AS reloftype,
  10::oid AS relowner, 0::oid AS relam, 0::oid AS relfilenode, 0::oid AS reltablespace,
  0::int AS relpages, (-1)::real AS reltuples, 0::int AS relallvisible, 0::oid AS reltoastrelid,
  false AS relhasindex, false AS relisshared, 'p' AS relpersistence, kind AS relkind,
  NULL::smallint AS relnatts, 0::smallint AS relchecks, false AS relhasrules, false AS relhastriggers,
  false AS relhassubclass, false AS relrowsecurity, false AS relforcerowsecurity,
  true AS relispopulated, 'd' AS relreplident, false AS relispartition, NULL::text[] AS relacl,
  NULL::text[] AS reloptions, NULL::text AS relpartbound
FROM _tables;

CREATE VIEW pg_attribute AS
SELECT table_oid AS attrelid, name AS attname, type_oid AS atttypid, (-1)::int AS attstattarget,
  length AS attlen, number AS attnum, 0::int AS attndims, (-1)::int AS atttypmod, false AS attbyval,
  'i' AS attalign, 'p' AS attstorage, '' AS attcompression, NOT is_nullable AS attnotnull,
  false AS atthasdef, false AS atthasmissing, '' AS attidentity, '' AS attgenerated,
  false AS attisdropped, true AS attislocal, 0::int AS attinhcount, 0::oid AS attcollation,
  NULL::text[] AS attacl, NULL::text[] AS attoptions, NULL::text[] AS attfdwoptions
FROM _columns;

-- A function's name stands for its oid, since clients use these columns as both.
CREATE VIEW pg_type AS
SELECT oid, name AS typname, 11::oid AS typnamespace, 10::oid AS typowner, length AS typlen,
  length > 0 AS typbyval, 'b' AS typtype, category AS typcategory, false AS typispreferred,
  true AS typisdefined, ',' AS typdelim, 0::oid AS typrelid, item_oid AS typelem,
  array_oid AS typarray, prefix || 'in' AS typinput, prefix || 'out' AS typoutput,
  prefix || 'recv' AS typreceive, prefix || 'send' AS typsend, 'i' AS typalign, 'p' AS typstorage,
  false AS typnotnull, 0::oid AS typbasetype, (-1)::int AS typtypmod, 0::int AS typndims,
  0::oid AS typcollation, NULL::text AS typdefault, NULL::text[] AS typacl
FROM _types;

CREATE VIEW pg_proc AS
SELECT DISTINCT prefix || 'recv' AS oid, prefix || 'recv' AS proname, 11::oid AS pronamespace,
  10::oid AS proowner, 'f' AS prokind, false AS proretset, 0::oid AS prorettype,
  NULL::text AS proargtypes, NULL::text[] AS proargnames, NULL::text[] AS proargmodes,
  NULL::text[] AS proallargtypes, 0::oid AS prolang
FROM _types;

CREATE VIEW pg_database AS
SELECT 5::oid AS oid, current_database() AS datname, 10::oid AS datdba, 6::int AS encoding,
  'c' AS datlocprovider, false AS datistemplate, true AS datallowconn, (-1)::int AS datconnlimit,
  0::oid AS dattablespace, 'C' AS datcollate, 'C' AS datctype, NULL::text AS daticulocale,
  NULL::text AS datlocale, NULL::text AS daticurules, NULL::text[] AS datacl;

CREATE VIEW pg_roles AS
SELECT 10::oid AS oid, current_user AS rolname, false AS rolsuper, true AS rolinherit,
  false AS rolcreaterole, false AS rolcreatedb, true AS rolcanlogin, false AS rolreplication,
  (-1)::int AS rolconnlimit, NULL::timestamp AS rolvaliduntil, false AS rolbypassrls;

CREATE VIEW pg_user AS
SELECT current_user AS usename, 10::oid AS usesysid, false AS usecreatedb, false AS usesuper;

CREATE VIEW pg_settings AS
SELECT name, setting, NULL::text AS unit, 'user' AS context, 'string' AS vartype FROM _settings;

CREATE VIEW pg_tables AS
SELECT schema_name AS schemaname, name AS tablename, current_user AS tableowner,
  NULL::text AS "tablespace", false AS hasindexes, false AS hasrules, false AS hastriggers,
  false AS rowsecurity
FROM _tables WHERE kind = 'r';

CREATE VIEW pg_views AS
SELECT schema_name AS schemaname, name AS viewname, current_user AS viewowner,
  pg_get_viewdef(oid) AS definition
FROM _tables WHERE kind = 'v';

-- The reserved words that the SQL standard lacks.
CREATE VIEW pg_get_keywords AS
SELECT word, 'R' AS catcode FROM (VALUES ('ilike'), ('limit'), ('offset'), ('qualify')) AS words (word);

CREATE VIEW information_schema.schemata AS
SELECT current_database() AS catalog_name, name AS schema_name, current_user AS schema_owner FROM _schemas;

CREATE VIEW information_schema.tables AS
SELECT current_database() AS table_catalog, schema_name AS table_schema, name AS table_name,
  CASE kind WHEN 'v' THEN 'VIEW' ELSE 'BASE TABLE' END AS table_type
FROM _tables;

CREATE VIEW information_schema.views AS
SELECT current_database() AS table_catalog, schema_name AS table_schema, name AS table_name,
  pg_get_viewdef(oid) AS view_definition
FROM _tables WHERE kind = 'v';

CREATE VIEW information_schema.columns AS
SELECT current_database() AS table_catalog, t.schema_name AS table_schema, t.name AS table_name,
  c.name AS column_name, c.number::int AS ordinal_position, NULL::text AS column_default,
  CASE WHEN c.is_nullable THEN 'YES' ELSE 'NO' END AS is_nullable,
  format_type(c.type_oid, NULL) AS data_type, NULL::int AS character_maximum_length,
  NULL::int AS character_octet_length, NULL::int AS numeric_precision,
  NULL::int AS numeric_precision_radix, NULL::int AS numeric_scale, NULL::int AS datetime_precision,
  NULL::text AS collation_name, NULL::text AS domain_name, current_database() AS udt_catalog,
  'pg_catalog' AS udt_schema, y.name AS udt_name, 'NO' AS is_identity, 'NEVER' AS is_generated,
  NULL::text AS generation_expression
FROM _columns c JOIN _tables t ON t.oid = c.table_oid JOIN _types y ON y.oid = c.type_oid;

CREATE VIEW information_schema.character_sets AS
SELECT 'UTF8' AS character_set_name, 'UCS' AS character_repertoire, 'UTF8' AS form_of_use;
