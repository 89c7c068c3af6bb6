"""`amco status`: show the state of a running service."""

from amco_ray.cli import options
from amco_ray.cli.cluster_text import show_cluster
from amco_ray.cli.output import show_json


def status(
    urls: options.Urls = None,
    ca_file: options.CaFile = None,
    as_json: options.AsJson = False,
    verbose: options.Verbose = False,
) -> None:
    """Show a service's nodes, their measured speeds and backlogs, and where each model is."""
    cluster = options.open_client(urls, ca_file).cluster()
    if as_json:
        show_json(cluster)
    else:
        show_cluster(cluster)
