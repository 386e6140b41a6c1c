"""Runs a query on a Delta table in DuckDB, and prints its rows and its median time as JSON.

The arguments are the table's folder, a query on `m`, and the number of runs. This is a program of
its own because the Delta extension is packaged only for an earlier DuckDB than the other tests use.
"""

import json
import os
import statistics
import sys
import time
from pathlib import Path

PACKAGES = Path(os.environ["DUCKDB_DELTA_PACKAGES"])
sys.path.insert(0, str(PACKAGES))

import duckdb  # noqa: E402

folder, query, runs = sys.argv[1:]
db = duckdb.connect(config={"autoinstall_known_extensions": False})
db.execute(f"LOAD '{next(PACKAGES.rglob('delta.duckdb_extension'))}'")
db.execute(f"CREATE VIEW m AS SELECT * FROM delta_scan('{folder}')")
seconds = []
for _ in range(int(runs)):
    started = time.perf_counter()
    rows = db.execute(query).fetchall()
    seconds.append(time.perf_counter() - started)
print(json.dumps({"rows": rows, "seconds": statistics.median(seconds)}))
