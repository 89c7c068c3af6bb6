"""Three hosts under steady load, with the head killed for ten minutes. Needs root."""

from benchmarks.progress import clocked
from tests.hosts.probes import serving_hosts
from tests.hosts.test_head import outlast_the_head


def main():
    with clocked("Serving without a head, for ten minutes"), serving_hosts() as hosts:
        served, back_s = outlast_the_head(hosts, 600)
    print(f"all {served} requests to the other stations were served, and no job was lost")
    print(f"all three nodes drew again {back_s:.0f} s after the head was started")


if __name__ == "__main__":
    main()
