"""Taking keys, passwords and prompts out of text that will be pasted into a bug report."""

import base64
import json
import os
import re
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import quote, quote_plus, urlsplit

from amco_ray.errors import UserError
from amco_ray.files.disk import read_bytes
from amco_ray.files.text import decode
from amco_ray.runtime.access import API_KEY_VARIABLE
from amco_ray.service.config import ServiceConfig

_HIDDEN = "[hidden]"
_SECRET_VARIABLE = re.compile(r"(^|_)(KEY|TOKEN|SECRET|PASSWORD|PASS)$", re.IGNORECASE)
_MIN_DISTINCT_LENGTH = 8  # a shorter secret may well be part of an innocent word or number
_PRIVATE_FIELD = r"prompt|password|passwd|token|secret|api[_-]?key|authorization"
# Each keeps its first group, and hides the rest of what it matches.
_PATTERNS = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        r"(://)\S+(?=@)",  # credentials in a URL
        r"((?:^|(?<=[\s'\"=])))[^\s'\"=:/@]+:(?!//)[^\s@]+(?=@)",  # and in one with no scheme
        r"(://[^\s?]*\?)[^\s'\"]+",  # a query, which may be signed
        r"(\b(?:Bearer|Basic) )[\w.~+/=-]{8,}",
        r"(\b)hf_[a-z0-9]{20,}",
        # A field of JSON or of a Python dict. A message that was cut short may end within it.
        rf"((?:{_PRIVATE_FIELD})\\*['\"]\s*:\s*).*",
        rf"((?:{_PRIVATE_FIELD})=).*",
    )
]
_ADDRESS = re.compile(r"(?<!such as )https?://[^\s'\"]+", re.IGNORECASE)  # but not an example


class Redactor:
    """Hides the secrets that it knows, and whatever looks like one. The home folder becomes ~."""

    def __init__(self) -> None:
        self._secrets: set[str] = set()
        for name, value in os.environ.items():
            is_long = len(value) >= _MIN_DISTINCT_LENGTH
            if name == API_KEY_VARIABLE or (is_long and _SECRET_VARIABLE.search(name)):
                self._add_key(value.strip())

    def add_secrets_of(self, config: ServiceConfig) -> None:
        for key_file in (config.api_key_file, *(node.remote_key_file for node in config.nodes)):
            if key_file:
                self._add_key_file(key_file)
        for node in config.nodes:
            if node.remote:  # behind a tunnel, whoever knows the address can use the server
                self._secrets.update([node.remote, urlsplit(node.remote).path.strip("/")])

    def redact(self, text: str) -> str:
        for pattern in _PATTERNS:
            text = pattern.sub(rf"\1{_HIDDEN}", text)
        secrets = sorted(filter(None, self._secrets), key=len, reverse=True)
        if secrets:
            text = re.sub("|".join(map(_pattern_for, secrets)), _HIDDEN, text)
        home = os.path.expanduser("~").rstrip("/")
        return re.sub(rf"(?<![\w/]){re.escape(home)}(?=/)", "~", text) if home else text

    def redact_settings_error(self, text: str) -> str:
        """As `redact`, and hide every URL too, since any may be that of a remote server."""
        return _ADDRESS.sub(_HIDDEN, self.redact(text))

    def _add_key_file(self, key_file: Path) -> None:
        try:
            lines = decode(read_bytes(key_file), key_file).splitlines()
        except UserError:
            # People give the key itself where its file is wanted, and the error would quote it.
            if not os.path.exists(key_file):
                self._secrets.add(str(key_file))
        else:
            for line in lines:
                self._add_key(line.strip())

    def _add_key(self, key: str) -> None:
        """Remember a token or a user:password, and that password alone too."""
        for secret in (key, key.partition(":")[2]):
            self._secrets.update(_spellings(secret))


def _spellings(secret: str) -> Iterator[str]:
    """The forms in which a secret may show in a header, a URL, JSON or an exception."""
    data = secret.encode(errors="replace")
    yield from (secret, " ".join(secret.split()), json.dumps(secret)[1:-1], repr(secret)[1:-1])
    yield from (quote(data, safe=""), quote_plus(data), base64.b64encode(data).decode())


def _pattern_for(secret: str) -> str:
    """A short secret matches only where no letter or digit stands next to it."""
    if len(secret) >= _MIN_DISTINCT_LENGTH:
        return re.escape(secret)
    return rf"(?<![^\W_]){re.escape(secret)}(?![^\W_])"
