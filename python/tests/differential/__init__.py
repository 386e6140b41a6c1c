"""Runs generated statements here and in DuckDB, and compares the rows and the stored documents.

In the folder `python`, `python -m tests.differential --help` says how to run it.

| Job | Modules |
| --- | --- |
| make tables | `data` |
| make statements | `statements`, `writes`, `queries`, `sources`, `expressions`, `forms` |
| hold them | `sql`, `scope` |
| say the same in DuckDB, where the manual lists a difference | `differences` |
| run them | `engine`, `our_engine`, `duckdb_engine`, `postgres_engine` |
| judge them | `judge`, `comparison` |
| explain a failure | `shrinking`, `report` |
"""
