"""What a service and its clients must agree on about who may reach it."""

import ipaddress

API_KEY_VARIABLE = "AMCO_API_KEY"
CA_FILE_VARIABLE = "AMCO_CA_FILE"


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
