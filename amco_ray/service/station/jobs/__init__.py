"""Jobs: requests that outlive their connections, and their station's restarts.

The JobRouter finds a job's station. There, LocalJobs takes it in, the JobStore keeps it, the
JobDispatcher starts it when its turn comes, and the JobRunner stores its pictures.
"""
