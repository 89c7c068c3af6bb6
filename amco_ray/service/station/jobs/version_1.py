"""Reading version 1 of the job store, which had one row of JSON for each job."""

import json

import msgspec

from amco_ray.service.station.jobs.job import Job, JobProgress
from amco_ray.service.station.results import ImageResult


def read_version_1(text: str) -> JobProgress:
    # An error that named a file in another encoding could hold half a surrogate pair, which the
    # present format does not take. Encoding the text anew turns those into question marks.
    row = json.loads(json.dumps(json.loads(text), ensure_ascii=False).encode(errors="replace"))
    spec = row["brief"]
    for role in ("images", "masks"):
        spec[role] = [[name, b""] for name in spec[role]]
    results = [
        picture["origin"] | {"data": b"", "size": picture["size"], "warnings": picture["warnings"]}
        for picture in row["pictures"]
    ]
    job = row | {
        "spec": spec,
        # It kept no shape. The smallest gives these jobs their turns by age alone.
        "shape": [1, 1, spec["model"], [name for name, _ in spec["loras"]]],
        "options": {
            "on_disk": True,
            "as_links": row["terms"]["links"],
            "idempotency_hash": row["terms"]["key"],
            "fingerprint": row["terms"]["fingerprint"],
        },
        "summary": row["summary"] or None,
        "pictures_done": len(results),
    }
    return JobProgress(msgspec.convert(job, Job), msgspec.convert(results, list[ImageResult]))
