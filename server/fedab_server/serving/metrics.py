"""Prometheus metrics. No label names an experiment or a device."""

from prometheus_client import Counter, Gauge, Histogram

REQUESTS = Counter("fedab_requests", "Calls answered.", ["method", "code"])
LATENCY = Histogram("fedab_request_seconds", "Time to answer a call.", ["method"])
JOBS = Counter("fedab_jobs", "Leased batches run by this replica.", ["kind", "outcome"])
COLLECTING = Gauge("fedab_collections_running", "Collections that have not ended.")
STORE_UP = Gauge("fedab_store_up", "1 while the database answers.")
