"""What a user can do about each fault."""

import re

from amco_ray.doctor.findings import Fault, FaultKind

_LESS_MEMORY = (
    "Close other programs that hold memory, use fewer --nodes, or give this model a smaller size "
    "in model_settings. In float32, --set dtype=bfloat16 halves the weights."
)
_REPORT = "Paste all of this into a bug report."

# The first pattern that is found in a fault's cause wins.
_BY_CAUSE = {
    r"cannot listen on .*in use": (
        "Choose another --port. If the service is running already, stop it first: it also holds "
        "the memory that these tries need."
    ),
    r"cannot listen on": "Set --host to one of this machine's addresses, and --port above 1023.",
    r"cannot write in": "Give a folder that you may write in, with --state-dir or --log-dir.",
    r"no Ray head answers": "Run amco node --head on the head, and open its port to this machine.",
    r"torch (finds|cannot use)": (
        "Check the GPU's driver, and install a torch that is built for it (pytorch.org lists "
        "them). To draw without it, set the device to cpu."
    ),
    r"no kernel image|driver on your system is too old": (
        "This torch is not built for this GPU or its driver. Install one that is (pytorch.org "
        "lists them), or update the driver."
    ),
    r"^cannot read ": "Check the path, and that this user may read the file.",
    r"there is no (such file|folder)|holds no models": (
        "Check the path. In a service file, it counts from that file's folder."
    ),
    r"does not answer": (
        "Start the server so that it listens to other machines (--listen), and check the node's "
        "remote address and any firewall."
    ),
    r"refuses the credentials": (
        "Put the server's user:password, or its token, in a file, and name that in the node's "
        "remote_key_file."
    ),
    r"has no /sdapi/v1": (
        "Check the port in the node's remote. Start AUTOMATIC1111 or Forge with --api."
    ),
    r"refuses a websocket": "Have the proxy before the server pass websockets on, at /ws.",
    r"its server lacks": (
        "Install those on that server. Until then, the workflow goes only to other servers."
    ),
    # These causes say what to do themselves, and a later pattern must not add to that.
    r"\.yaml, write|in its sidecar|its sidecar has|Export \(API\)": "",
    r"it is busy": "Try again when the server, and any proxy in front of it, is idle.",
    r"lists no models": "Put a model in the server's own models folder.",
    r"'s server (did not draw|cannot load)|keeps failing": (
        "Try this model in the server's own interface, and read the server's log."
    ),
    r"out of memory|GB are free|can(no|')t allocate": _LESS_MEMORY,
    r"overflow": "Try --set dtype=float32, or bfloat16.",
    r"\bhub\b|huggingface\.co|repo(sitory)? id": (
        "Check the model's id, the network, and that HF_TOKEN is set if the model is gated. For a "
        "model on this machine, give its path."
    ),
    r"not \.safetensors|pickle": "Get it as .safetensors, or move it out of the folder.",
    r"truncated|damaged|cut short|incomplete|header": (
        "Download it again, or move it out of the folder."
    ),
    r"^(ImportError|ModuleNotFoundError)": (
        "Install the tested versions, in a clone: pip install --constraint constraints.txt ."
    ),
}
_BY_KIND: dict[FaultKind, str] = {
    "memory": _LESS_MEMORY,
    "killed": f"The system does that when RAM runs out. {_LESS_MEMORY}",
    "black": "Try float32 (on AUTOMATIC1111: --no-half --no-half-vae), or another VAE.",
    "hang": f"If it is only slow, give it longer with --timeout. If not: {_REPORT}",
    "crash": f"Try --set dtype=float32 or --set device=cpu. {_REPORT}",
    "error": _REPORT,
}


def advice_for(fault: Fault) -> str:
    """What to do about the fault. It is empty if the fault's cause says that already."""
    for pattern, advice in _BY_CAUSE.items():
        if re.search(pattern, fault.cause, re.IGNORECASE):
            return advice
    return _BY_KIND.get(fault.kind, "")
