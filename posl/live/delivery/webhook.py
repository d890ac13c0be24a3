"""Posts events, signed as the Standard Webhooks specification says."""

import base64
import hmac
import ssl
import time
from collections.abc import Mapping
from contextlib import closing, suppress
from email.utils import parsedate_to_datetime
from http.client import HTTPConnection, HTTPException, HTTPSConnection
from urllib.parse import urlsplit

import msgspec

from posl.live.delivery.notice import ANSWER_SECONDS, Notice, Refused, Undelivered, cause_of
from posl_agents.kafka.security import is_safe_url, secret_in
from posl_schemas.errors import PoslError

_SECRET = "POSL_WEBHOOK_SECRET"
_LEAST_KEY_BYTES = 24
# These speak of the receiver, the address or the secret, and so would meet any other event too.
_FOR_ALL_EVENTS = {*range(300, 400), 401, 403, 404, 405, 408, 410, 429, 502, 503, 504}


class Webhook:
    """`http.client` follows no redirect, and takes no proxy from the environment."""

    def __init__(self, url: str, environment: Mapping[str, str], tls: ssl.SSLContext) -> None:
        if not is_safe_url(url):  # Not quoted, since it may hold a token.
            raise PoslError("--webhook must be an https:// address with no login in it, or http:// on localhost")
        self._url, self._keys, self._tls = urlsplit(url), _keys(environment), tls

    def __call__(self, notice: Notice) -> None:
        event, url = notice.event, self._url
        body = msgspec.json.encode(
            {"type": f"warning.{event.event}", "timestamp": event.time, "warning_id": notice.warning_id, "data": event}
        )
        with closing(self._connect()) as connection:
            try:
                path = (url.path or "/") + (url.query and f"?{url.query}")
                connection.request("POST", path, body, self._headers(notice.id, body))
                answer = connection.getresponse()
            except (OSError, HTTPException) as error:
                raise Undelivered(cause_of(error), may_have_arrived=True) from None
            answer.close()
        if not 200 <= (status := answer.status) < 300:
            failure = Undelivered if status in _FOR_ALL_EVENTS else Refused
            may_have_arrived = status >= 500 and status != 503
            raise failure(f"HTTP {status}", may_have_arrived, _seconds(answer.getheader("Retry-After", "")))

    def _connect(self) -> HTTPConnection:
        if self._url.scheme == "https":
            connection: HTTPConnection = HTTPSConnection(self._url.netloc, timeout=ANSWER_SECONDS, context=self._tls)
        else:
            connection = HTTPConnection(self._url.netloc, timeout=ANSWER_SECONDS)
        try:
            connection.connect()
        except (OSError, UnicodeError) as error:
            connection.close()
            raise Undelivered(cause_of(error)) from None
        return connection

    def _headers(self, event_id: str, body: bytes) -> dict[str, str]:
        now = int(time.time())
        digests = (hmac.digest(key, f"{event_id}.{now}.".encode() + body, "sha256") for key in self._keys)
        return {
            "content-type": "application/json",
            "user-agent": "posl",
            "webhook-id": event_id,
            "webhook-timestamp": str(now),
            "webhook-signature": " ".join(f"v1,{base64.b64encode(digest).decode()}" for digest in digests),
        }


def _keys(environment: Mapping[str, str]) -> list[bytes]:
    """There are two while one is being replaced."""
    secrets = (secret_in({name: text for name, text in environment.items() if text}, _SECRET) or "").split()
    with suppress(ValueError):
        bare = (secret.removeprefix("whsec_").rstrip("=") for secret in secrets)
        keys = [base64.b64decode(text + "=" * (-len(text) % 4), validate=True) for text in bare]
        if keys and min(map(len, keys)) >= _LEAST_KEY_BYTES:
            return keys
    raise PoslError(
        f"{_SECRET} or {_SECRET}_FILE must hold whsec_ and at least {_LEAST_KEY_BYTES} bytes in base64, "
        "such as `openssl rand -base64 32` prints"
    )


def _seconds(retry_after: str) -> float:
    with suppress(ValueError, OverflowError):
        if retry_after.isdecimal():
            return float(retry_after)
        return parsedate_to_datetime(retry_after).timestamp() - time.time()
    return 0
