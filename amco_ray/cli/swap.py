"""`amco swap`: change the policy of a running service."""

from typing import Annotated

from typer import Argument

from amco_ray.cli import options


def swap(
    policy: Annotated[
        str,
        Argument(
            help="The new policy: a built-in name such as optimal, or a file from amco train."
        ),
    ],
    split: options.Split = None,
    urls: options.Urls = None,
    ca_file: options.CaFile = None,
    verbose: options.Verbose = False,
) -> None:
    """Change a running service's scheduling policy.

    No request is dropped. If the new policy cannot be used, the old one stays.
    """
    from amco_ray.policy.catalogue import PolicySource

    reply = options.open_client(urls, ca_file).swap(PolicySource.find(policy, split))
    print(f"Now serving {reply['policy']} with the {reply['split']} splitter")
