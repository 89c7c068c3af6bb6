"""What AUTOMATIC1111 and its descendants, Forge and SD.Next, have in common.

They keep much of a request in settings that all their users share. A call may override those, and
have the server put them back as soon as it has drawn.
"""

import contextlib
from typing import Any

from amco_ray.service.messages import Lora
from amco_ray.service.server_client import BadServerReply, ServerUnavailable
from amco_ray.service.worker.backends.remote.dialects.base import Dialect, DrawCall
from amco_ray.service.worker.backends.remote.inventory import RemoteInventory, titles_by_name
from amco_ray.service.worker.backends.remote.sdapi_client import WORK_TIMEOUT_S, SdApiClient
from amco_ray.service.worker.sendable import sendable_text

_FORMAT = "samples_format"


class WebUiDialect(Dialect):
    """The dialect of a server with shared settings, and with LoRAs as tags in the prompt."""

    default_options: dict[str, Any]
    """The defaults of settings that a call may change. A server lists only those it has saved."""

    def __init__(self, client: SdApiClient) -> None:
        super().__init__(client)
        # It stays true, since a later rescan may see the PNG that we set for a call.
        self._may_send_lossy_images = False
        self._options_to_restore: dict[str, Any] = {}

    def complete_inventory(
        self, inventory: RemoteInventory, options: dict[str, Any]
    ) -> RemoteInventory:
        if self._image_format(options) != "png":
            self._may_send_lossy_images = True
        loras = {sendable_text(lora["name"]): lora for lora in self._client.entries("loras")}
        embeddings = self._fetch_embeddings()
        return inventory._replace(
            loras={name: lora["name"] for name, lora in loras.items()},
            lora_aliases={
                name: sendable_text(str(lora["alias"]))
                for name, lora in loras.items()
                if lora.get("alias") not in (None, lora["name"])
            },
            vaes=titles_by_name(self._client.names("sd-vae", "model_name")),
            embeddings=(*embeddings["loaded"], *embeddings["skipped"]),
        )

    def _fetch_embeddings(self) -> dict[str, list[str]]:
        """The embeddings' names: "loaded" fit the current model, and "skipped" do not."""
        groups = ("loaded", "skipped")
        try:
            reply = self._client.call("embeddings")
            return {group: [sendable_text(str(name)) for name in reply[group]] for group in groups}
        except (BadServerReply, TypeError, LookupError):
            return {group: [] for group in groups}

    def _loras(self, call: DrawCall) -> list[Lora]:
        """The request's LoRAs, under the server's names for them."""
        names = call.inventory.loras
        return [lora._replace(name=names[lora.name]) for lora in call.request.loras]

    def _selection(self, call: DrawCall) -> dict[str, Any]:
        """The settings that choose the model. Someone else may have changed them since its load."""
        return {"sd_model_checkpoint": call.inventory.model_titles[call.request.model]}

    def _send(self, call: DrawCall) -> Any:
        call.body["override_settings"] = self._selection(call) | call.settings
        call.body["override_settings_restore_afterwards"] = bool(call.settings)
        try:
            if call.settings or self._may_send_lossy_images:
                self._prepare_options(call)
            reply = super()._send(call)
        finally:
            self._restore_options()
        if call.request.embeddings:
            self._note_unused_embeddings(call)
        return reply

    def _prepare_options(self, call: DrawCall) -> None:
        """Ask for PNG, and note the settings that the server will not put back by itself."""
        options = self._client.options()
        # AUTOMATIC1111 and Forge restore only settings that have been saved at some time.
        for name in (call.settings.keys() & self.default_options.keys()) - options.keys():
            self._options_to_restore.setdefault(name, self.default_options[name])
        # An override would not do: servers encode their reply after they have undone overrides.
        if (image_format := self._image_format(options)) != "png":
            self._options_to_restore[_FORMAT] = image_format
            try:
                self._client.call("options", {_FORMAT: "png"}, WORK_TIMEOUT_S)
            except BadServerReply:
                del self._options_to_restore[_FORMAT]
                call.shortfalls.append("would not change its image format to PNG.")

    def _restore_options(self) -> None:
        """Put back the settings that we changed. If this fails, it is tried after the next call."""
        if self._options_to_restore:
            with contextlib.suppress(BadServerReply, ServerUnavailable):
                self._client.call("options", self._options_to_restore, WORK_TIMEOUT_S)
                self._options_to_restore = {}

    def _image_format(self, options: dict[str, Any]) -> Any:
        return options.get(_FORMAT, self.default_options[_FORMAT])

    def _note_unused_embeddings(self, call: DrawCall) -> None:
        """Only now that the model is loaded does the server know which of them fit it."""
        with contextlib.suppress(ServerUnavailable):  # the images are drawn all the same
            loaded = self._fetch_embeddings()["loaded"]
            call.shortfalls += [
                f"cannot use the embedding {name} with this model, and read its name as text."
                for name in call.request.embeddings
                if name not in loaded
            ]
