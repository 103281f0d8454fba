"""What DuckDB's functions do. Listing them takes longer than a small join, so the usual ones are here."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from cqest.sql import trees
from cqest.sql.catalog import Effect, Function

LISTING = """
SELECT DISTINCT function_name, database_name, schema_name, function_type,
       stability IS NOT DISTINCT FROM 'VOLATILE', internal, macro_definition
FROM system.main.duckdb_functions()
WHERE function_type = 'aggregate' OR stability = 'VOLATILE' OR macro_definition IS NOT NULL ORDER BY ALL
"""

_BUILT_IN = frozenset({"system", "main", "pg_catalog"})
_KNOWN = {
    Effect.NONE: """
        abs ceil floor round trunc sqrt ln log exp pow power sign greatest least coalesce nullif ifnull if
        hash lower upper length len substr substring trim ltrim rtrim replace concat left right contains
        prefix suffix starts_with ends_with regexp_matches regexp_full_match regexp_replace regexp_extract
        position split_part isnan year month day hour date_part date_trunc date_diff strftime strptime
        datediff timezone epoch epoch_ms epoch_us to_years to_months to_weeks to_days to_hours to_minutes
        to_seconds to_milliseconds
        row list_value list_contains list_has_any list_apply list_transform list_filter struct_extract
        row_number rank dense_rank lag lead ntile range generate_series read_csv read_csv_auto read_parquet
        read_json parquet_scan pandas_scan python_arrow_scan now current_date error sleep_ms""",
    Effect.AGGREGATES: """
        count count_star min max sum avg any_value first last list array_agg string_agg median bool_and
        bool_or arg_min arg_max grouping stddev stddev_samp approx_count_distinct mean quantile
        quantile_cont quantile_disc""",
    Effect.UNNESTS: "unnest unlist",
    Effect.READS_NAMES: "alias struct_pack struct_insert struct_update union_value",
    Effect.RUNS_TEXT: "query query_table",
    Effect.WRITES: """
        checkpoint force_checkpoint enable_logging disable_logging truncate_duckdb_logs enable_profiling
        disable_profiling dbgen dsdgen""",
}
_IMPLICIT = frozenset(
    {
        "rowid",
        "filename",
        "file_index",
        "file_row_number",
        "user",
        "session_user",
        "localtime",
        "localtimestamp",
    }
    | {f"current_{word}" for word in ("catalog", "date", "role", "schema", "time", "timestamp", "user")}
)

USUAL = {name: Function(effect, (), _BUILT_IN) for effect, names in _KNOWN.items() for name in names.split()}
PLAIN = USUAL["abs"]


def is_implicit(name: str) -> bool:
    """The virtual columns of tables and files, and the functions that need no brackets."""
    return name in _IMPLICIT


def listed(rows: Iterable[tuple[Any, ...]]) -> dict[str, Function]:
    """The functions in the result of `LISTING`."""
    found: dict[str, Function] = {}
    for name, database, schema, kind, is_volatile, is_built_in, body in rows:
        effects, macros, places = found.get(trees.fold(name), PLAIN)
        effects |= Effect.AGGREGATES if kind == "aggregate" else Effect.NONE
        effects |= Effect.VOLATILE if is_volatile else Effect.NONE
        if body is not None:
            effects |= Effect.NONE if is_built_in else Effect.USERS_MACRO
            macros += (body if kind == "table_macro" else f"SELECT {body}",)
        found[trees.fold(name)] = Function(
            effects, macros, places | {trees.fold(database), trees.fold(schema)}
        )
    return found
