"""Making what a worker reads from files and servers fit to send as MessagePack.

MessagePack's text is UTF-8, which has no lone surrogates. Python makes those from a file name with
undecodable bytes, and from JSON such as "\\ud800". One of them would fail a whole message.
"""

import msgspec

from amco_ray.service.profiles import ModelInfo, WorkerProfile
from amco_ray.service.rpc.interface import encode

_decode_model_info = msgspec.msgpack.Decoder(ModelInfo).decode


def sendable_text(text: str) -> str:
    """The text, with "?" for each lone surrogate."""
    return text.encode(errors="replace").decode()


def sendable_profile(profile: WorkerProfile) -> WorkerProfile:
    """The profile with sendable paths, problems and defaults.

    Names are left alone. Requests come back with them, so a backend must make them sendable itself.
    """
    models = {name: _sendable_model(info) for name, info in profile.models.items()}
    loras = None
    if profile.loras is not None:
        loras = {
            name: info._replace(path=sendable_text(info.path), problem=sendable_text(info.problem))
            for name, info in profile.loras.items()
        }
    return profile._replace(
        models=models,
        loras=loras,
        problem=sendable_text(profile.problem),
        server=sendable_text(profile.server),
    )


def _sendable_model(info: ModelInfo) -> ModelInfo:
    """A default that stations could not decode costs only its own model, and not the profile."""
    info = info._replace(path=sendable_text(info.path), problem=sendable_text(info.problem))
    try:
        return _decode_model_info(encode(info))
    except (msgspec.ValidationError, OverflowError) as error:
        return ModelInfo(info.path, problem=f"its settings are out of range ({error})")
