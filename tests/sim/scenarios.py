"""Scenarios for the twin whose make-spans can be worked out by hand."""

from amco_ray import load_scenario

# With these, a task takes only the time of its set-ups, images and loads.
NO_NOISE_OR_NETWORK = {"noise": 0, "latency_s": 1e-9, "image_mbit": 0, "report_delay_s": 0}


def replaying(folder, rows, header="arrival_s,station,images", **settings):
    """The test bed with no noise or network, and with these CSV rows as its only tasks."""
    trace = folder / "trace.csv"
    trace.write_text("\n".join([header, *rows]))
    return load_scenario("testbed", trace=trace, load=None, **NO_NOISE_OR_NETWORK | settings)
