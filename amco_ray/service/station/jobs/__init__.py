"""Jobs: requests that outlive their connections, and their station's restarts.

The JobRouter finds a job's station. There, LocalJobs takes it in, the JobDispatcher starts it now
or when its turn comes, and the JobCollector puts its pictures into the JobStore.
"""
