"""Work shared among threads or the workers of a cluster."""

from epiplume.parallel.progress import announce, report_progress
from epiplume.parallel.threads import in_worker, map_on_threads, map_on_workers
