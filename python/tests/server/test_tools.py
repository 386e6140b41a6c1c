"""Statements of the kinds that Power BI, Grafana, Metabase and DBeaver send. No such tool runs."""

import pytest

SEARCH_PATH = "string_to_array(current_setting('search_path'),',')"
IN_SEARCH_PATH = f"""quote_ident(table_schema) IN (
    SELECT CASE WHEN trim(s[i]) = '"$user"' THEN user ELSE trim(s[i]) END
    FROM generate_series(array_lower({SEARCH_PATH},1), array_upper({SEARCH_PATH},1)) AS i,
    {SEARCH_PATH} s)"""

POWER_BI = [
    (
        """SELECT ns.nspname, a.typname, a.oid, a.typbasetype,
          CASE WHEN pg_proc.proname = 'array_recv' THEN 'a' ELSE a.typtype END AS type,
          CASE WHEN pg_proc.proname = 'array_recv' THEN a.typelem
            WHEN a.typtype = 'r' THEN rngsubtype ELSE 0 END AS elemoid
        FROM pg_type AS a JOIN pg_namespace AS ns ON (ns.oid = a.typnamespace)
        JOIN pg_proc ON pg_proc.oid = a.typreceive
        LEFT OUTER JOIN pg_class AS cls ON (cls.oid = a.typrelid)
        LEFT OUTER JOIN pg_type AS b ON (b.oid = a.typelem)
        LEFT OUTER JOIN pg_range ON (pg_range.rngtypid = a.oid)
        WHERE (a.typtype IN ('b', 'r', 'e', 'd') OR (a.typtype = 'c' AND cls.relkind = 'c')
          OR (pg_proc.proname = 'array_recv' AND b.typtype IN ('b', 'r'))) AND a.oid IN (20, 1016)
        ORDER BY type""",
        [("pg_catalog", "_int8", 1016, 0, "a", 20), ("pg_catalog", "int8", 20, 0, "b", 0)],
    ),
    (
        """SELECT typ.oid, att.attname, att.atttypid FROM pg_type AS typ
        JOIN pg_class AS cls ON (cls.oid = typ.typrelid)
        JOIN pg_attribute AS att ON (att.attrelid = typ.typrelid)
        WHERE (typ.typtype = 'c' AND cls.relkind = 'c') AND attnum > 0 AND NOT attisdropped
        ORDER BY typ.oid, att.attnum""",
        [],
    ),
    ("SELECT pg_type.oid, enumlabel FROM pg_enum JOIN pg_type ON pg_type.oid = enumtypid", []),
    ("select character_set_name from INFORMATION_SCHEMA.character_sets", [("UTF8",)]),
    (
        """select TABLE_SCHEMA, TABLE_NAME, TABLE_TYPE from INFORMATION_SCHEMA.tables
        where TABLE_SCHEMA not in ('information_schema', 'pg_catalog', 'shop') order by 1, 2""",
        [("public", "m", "BASE TABLE"), ("public", "sales", "VIEW")],
    ),
    (
        """select COLUMN_NAME, ORDINAL_POSITION, IS_NULLABLE,
          case when (data_type like '%unsigned%') then DATA_TYPE || ' unsigned' else DATA_TYPE end
          as DATA_TYPE
        from INFORMATION_SCHEMA.columns where TABLE_SCHEMA = 'public' and TABLE_NAME = 'sales'
        order by TABLE_SCHEMA, TABLE_NAME, ORDINAL_POSITION""",
        [("at", 1, "YES", "timestamp without time zone"), ("total", 2, "YES", "double precision")],
    ),
    (
        """select i.CONSTRAINT_SCHEMA || '_' || i.CONSTRAINT_NAME as INDEX_NAME, ii.COLUMN_NAME
        from INFORMATION_SCHEMA.table_constraints i
        inner join INFORMATION_SCHEMA.key_column_usage ii
        on i.CONSTRAINT_NAME = ii.CONSTRAINT_NAME where i.TABLE_NAME = 'orders' order by 1""",
        [],
    ),
    (
        """select "rows"."status" as "status", count(1) as "a0" from (select "_"."status"
        from "cosmos"."shop"."orders" "_" where "_"."id" = 'o159') "rows"
        group by "status" limit 9""",
        1,
    ),
]
GRAFANA = [
    ("SELECT current_setting('server_version_num')::int/100 as version", [(1500,)]),
    ("SELECT extversion FROM pg_extension WHERE extname = 'timescaledb'", []),
    (
        f"""SELECT CASE WHEN {IN_SEARCH_PATH} THEN quote_ident(table_name)
          ELSE quote_ident(table_schema) || '.' || quote_ident(table_name) END AS "table"
        FROM information_schema.tables WHERE table_name IN ('m', 'orders')
        ORDER BY CASE WHEN {IN_SEARCH_PATH} THEN 0 ELSE 1 END, 1""",
        [("m",), ("shop.orders",)],
    ),
    (
        f"""SELECT quote_ident(column_name) AS "column" FROM information_schema.columns
        WHERE CASE WHEN array_length(parse_ident('shop.orders'),1) = 2
          THEN quote_ident(table_schema) = (parse_ident('shop.orders'))[1]
            AND quote_ident(table_name) = (parse_ident('shop.orders'))[2]
          ELSE quote_ident(table_name) = 'shop.orders' AND {IN_SEARCH_PATH} END
        AND ordinal_position = 2""",
        [('"customerId"',)],
    ),
    (
        """SELECT floor(extract(epoch from at)/31536000)*31536000 AS "time", sum(total) FROM sales
        WHERE at BETWEEN '2025-01-01T00:00:00Z' AND '2025-06-01T00:00:00Z' GROUP BY 1 ORDER BY 1""",
        1,
    ),
]
METABASE = [
    (
        """SELECT n.nspname AS "schema", c.relname AS "name", d.description, stat.n_live_tup
        FROM pg_catalog.pg_class c INNER JOIN pg_catalog.pg_namespace n ON c.relnamespace = n.oid
        LEFT JOIN pg_catalog.pg_description d ON c.oid = d.objoid
          AND d.classoid = 'pg_class'::regclass
        LEFT JOIN pg_stat_user_tables stat ON n.nspname = stat.schemaname
        WHERE n.nspname !~ '^pg_' AND c.relkind = 'v'
          AND has_table_privilege(current_user, '"' || c.relname || '"', 'SELECT')
          AND NOT has_table_privilege(current_user, c.relname, 'UPDATE')""",
        [("public", "sales", None, None)],
    ),
    (
        """SELECT c.column_name, c.udt_name, pk.column_name IS NOT NULL AS "pk?",
          col_description(
            CAST(CAST(format('%I.%I', c.table_schema, c.table_name) AS regclass) AS oid),
            c.ordinal_position) AS comment,
          (column_default IS NULL OR lower(column_default) = 'null')
            AND is_nullable = 'NO' AS required
        FROM information_schema.columns c LEFT JOIN (SELECT tc.table_name, kc.column_name
          FROM information_schema.table_constraints tc JOIN information_schema.key_column_usage kc
          ON tc.constraint_name = kc.constraint_name) pk ON c.column_name = pk.column_name
        WHERE c.table_schema IN ('shop') AND c.column_name = 'id'
        UNION ALL SELECT pa.attname, pt.typname, false, NULL, false
        FROM pg_catalog.pg_class pc JOIN pg_catalog.pg_attribute pa ON pa.attrelid = pc.oid
        JOIN pg_catalog.pg_type pt ON pt.oid = pa.atttypid WHERE pc.relkind = 'm'""",
        [("id", "text", False, None, True)] * 3,
    ),
    ("show timezone", [("UTC",)]),
    (
        """SELECT ("shop"."orders"."items" #>> array['0', 'quantity']::text[])::bigint > 0
        FROM "shop"."orders" WHERE "shop"."orders"."id" = 'o159'""",
        [(True,)],
    ),
    (
        """SELECT CAST(extract(month from "public"."sales"."at") AS integer) AS "at", COUNT(*)
        FROM "public"."sales" GROUP BY CAST(extract(month from "public"."sales"."at") AS integer)
        ORDER BY CAST(extract(month from "public"."sales"."at") AS integer) ASC LIMIT 2""",
        2,
    ),
]
DBEAVER = [
    ("SELECT current_schema(), session_user", [("public", "analyst")]),
    ("SELECT db.oid, db.* FROM pg_catalog.pg_database db WHERE datname = 'cosmos'", 1),
    ("select * from pg_catalog.pg_settings where name = 'standard_conforming_strings'", 1),
    (
        """SELECT n.oid, n.*, d.description FROM pg_catalog.pg_namespace n
        LEFT OUTER JOIN pg_catalog.pg_description d ON d.objoid = n.oid ORDER BY nspname""",
        4,
    ),
    (
        """SELECT t.oid, t.*, c.relkind, format_type(nullif(t.typbasetype, 0), t.typtypmod) AS base
        FROM pg_catalog.pg_type t LEFT OUTER JOIN pg_catalog.pg_class c ON c.oid = t.typrelid
        WHERE t.typname = 'jsonb'""",
        1,
    ),
    (
        """SELECT c.oid, c.*, pg_catalog.pg_get_partkeydef(c.oid) AS partition_key,
          pg_catalog.pg_total_relation_size(c.oid) FROM pg_catalog.pg_class c
        WHERE c.relnamespace = 'shop'::regnamespace AND c.relkind NOT IN ('i', 'I', 'c')""",
        3,
    ),
    (
        """SELECT c.relname, a.*, pg_catalog.pg_get_expr(ad.adbin, ad.adrelid, true) AS def_value
        FROM pg_catalog.pg_attribute a INNER JOIN pg_catalog.pg_class c ON (a.attrelid = c.oid)
        LEFT OUTER JOIN pg_catalog.pg_attrdef ad ON (a.attrelid = ad.adrelid)
        WHERE NOT a.attisdropped AND c.oid = 'shop.orders'::regclass ORDER BY a.attnum""",
        8,
    ),
    ("SELECT i.*, c.relname FROM pg_catalog.pg_index i JOIN pg_class c ON c.oid = i.indexrelid", 0),
]


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize(("sql", "expected"), POWER_BI + GRAFANA + METABASE + DBEAVER)
def test_the_rows_or_their_number(client, sql, expected, binary):
    rows = client.execute(sql, binary=binary).fetchall()
    assert (len(rows) if isinstance(expected, int) else rows) == expected
