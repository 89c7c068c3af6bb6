"""Finding out which dialect of /sdapi/v1 a server speaks, and what it has."""

import contextlib
from typing import Any

from amco_ray.service.server_client import BadServerReply, OtherKindOfServer, ServerUnavailable
from amco_ray.service.worker.backends.remote.dialects.automatic1111 import Automatic1111
from amco_ray.service.worker.backends.remote.dialects.base import Dialect
from amco_ray.service.worker.backends.remote.dialects.forge import Forge
from amco_ray.service.worker.backends.remote.dialects.sd_cpp import SdCpp
from amco_ray.service.worker.backends.remote.dialects.sd_next import SdNext
from amco_ray.service.worker.backends.remote.inventory import (
    RemoteInventory,
    name_of_title,
    titles_by_name,
)
from amco_ray.service.worker.backends.remote.sdapi_client import SdApiClient

_CPP_HASH = "8888888888"  # which stable-diffusion.cpp gives every model


def discover(client: SdApiClient, known: Dialect) -> tuple[Dialect, RemoteInventory]:
    """Find the server's dialect, and list what it has.

    The known dialect is kept, with all that it remembers, unless the server is of another kind.
    Raises ServerUnavailable if the server cannot list its models, or has none.
    """
    try:
        models = client.call("sd-models")
        model_titles = titles_by_name(str(model["title"]) for model in models)
        model_hashes = [model.get("hash") for model in models]
        options = client.call("options")
        loaded_title = str(options.get("sd_model_checkpoint"))
    except (BadServerReply, TypeError, LookupError, AttributeError) as error:
        cause = error if isinstance(error, BadServerReply) else "its lists are in another form"
        raise OtherKindOfServer(
            f"it has no /sdapi/v1, which AUTOMATIC1111 needs --api for ({cause})"
        ) from None
    if not model_titles:
        raise ServerUnavailable("it lists no models")
    kind = _kind_of_server(client, model_hashes)
    dialect = known if type(known) is kind else kind(client)
    inventory = RemoteInventory(
        model_titles=model_titles,
        loaded_model=name_of_title(loaded_title, model_titles),
        samplers=client.names("samplers"),
        option_names=frozenset(options),
    )
    return dialect, dialect.complete_inventory(inventory, options)


def _kind_of_server(client: SdApiClient, model_hashes: list[Any]) -> type[Dialect]:
    """Tell the kind by the server's routes.

    Its settings would mislead, since one program's settings file is often copied to another.
    """
    if _CPP_HASH in model_hashes:
        return SdCpp
    with contextlib.suppress(BadServerReply):
        if isinstance(client.call("sd-modules"), list):
            return Forge
    with contextlib.suppress(BadServerReply, AttributeError):
        if client.call("version").get("app") == "sd.next":
            return SdNext
    return Automatic1111
