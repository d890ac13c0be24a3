"""Bearer tokens for SASL OAUTHBEARER, from a file or from an OAuth token endpoint."""

import asyncio
import base64
import http.client
import logging
import re
import ssl
import threading
import time
import urllib.error
import urllib.request
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Annotated, NamedTuple
from urllib.parse import quote_plus, urlencode

import msgspec
from aiokafka.abc import AbstractTokenProvider

from posl_schemas.errors import PoslError

_ANSWER_SECONDS = 5
_RETRY_SECONDS = 1
_UNKNOWN_LIFE_SECONDS = 60
_MAX_ANSWER_BYTES = 1 << 20

_log = logging.getLogger(__name__)

_Seconds = Annotated[float, msgspec.Meta(ge=0, le=1e11)]


class NoToken(PoslError):
    """The token endpoint is down, so waiting may help."""


class Token(NamedTuple):
    value: str
    expires_at: float

    def __repr__(self) -> str:
        return f"<Token until {self.expires_at}>"


class _Grant(msgspec.Struct):
    access_token: str
    expires_in: _Seconds | None = None


class _Claims(msgspec.Struct):
    exp: _Seconds


class _Source(msgspec.Struct, frozen=True, tag=True):
    """Tagged, so that the trainer's process can tell which it was sent."""

    def __repr__(self) -> str:
        return f"<{type(self).__name__}>"  # Its fields may be secret.


class TokenFile(_Source, frozen=True):
    """Another program keeps it fresh."""

    path: str

    def fetch(self) -> Token:
        try:
            text = Path(self.path).read_text(encoding="utf-8", errors="replace")
        except OSError as error:
            raise PoslError(f"cannot read the file that POSL_SASL_TOKEN_FILE names: {error.strerror}") from None
        return _token(text.strip(), None, "POSL_SASL_TOKEN_FILE")


class TokenEndpoint(_Source, frozen=True):
    """Asked with OAuth's client credentials grant."""

    url: str
    client_id: str
    secret: str
    scope: str | None = None
    ca_file: str | None = None

    def fetch(self) -> Token:
        login = base64.b64encode(f"{quote_plus(self.client_id)}:{quote_plus(self.secret)}".encode()).decode()
        form = {"grant_type": "client_credentials"} | ({"scope": self.scope} if self.scope else {})
        headers = {"Authorization": f"Basic {login}", "Accept": "application/json"}
        request = urllib.request.Request(self.url, urlencode(form).encode(), headers)
        try:
            with self._opener().open(request, timeout=_ANSWER_SECONDS) as answer:
                status, body = answer.status, answer.read(_MAX_ANSWER_BYTES)
        except (OSError, http.client.HTTPException) as error:
            cause = error.reason if isinstance(error, urllib.error.URLError) else error
            if isinstance(cause, ssl.SSLCertVerificationError):
                raise PoslError(
                    f"the certificate of POSL_SASL_TOKEN_URL is not trusted: {cause.verify_message}"
                ) from None
            raise NoToken(f"POSL_SASL_TOKEN_URL does not answer ({type(cause).__name__})") from None
        if status >= 500 or status == 429:
            raise NoToken(f"POSL_SASL_TOKEN_URL answers with HTTP status {status}")
        if status != 200:
            raise PoslError(
                f"POSL_SASL_TOKEN_URL refused the login with HTTP status {status}: "
                "check it, POSL_SASL_USERNAME, POSL_SASL_PASSWORD and POSL_SASL_SCOPE"
            )
        try:
            grant = msgspec.json.decode(body, type=_Grant, strict=False)  # Some send the number as text.
        except (msgspec.DecodeError, UnicodeDecodeError):
            raise PoslError("the answer of POSL_SASL_TOKEN_URL is no JSON with an `access_token`") from None
        return _token(grant.access_token, grant.expires_in, "POSL_SASL_TOKEN_URL")

    def _opener(self) -> urllib.request.OpenerDirector:
        """It follows no redirect, which would take the secret elsewhere."""
        opener = urllib.request.OpenerDirector()
        if self.url.lower().startswith("https:"):
            context = default_context()
            if self.ca_file:
                context.load_verify_locations(self.ca_file)
            opener.add_handler(urllib.request.ProxyHandler())
            opener.add_handler(urllib.request.HTTPSHandler(context=context))
        else:
            opener.add_handler(urllib.request.HTTPHandler())
        return opener


TokenSource = TokenFile | TokenEndpoint


class Tokens:
    """Renews a token halfway through its life, and keeps it to its end while there is no other."""

    def __init__(self, source: TokenSource) -> None:
        self._source = source
        self._lock = threading.Lock()
        self._token: Token | None = None
        self._renew_at = 0.0
        self._is_failing = False

    def current(self) -> Token:
        with self._lock:
            if self._token and time.time() < min(self._renew_at, self._token.expires_at):
                return self._token
            try:
                self._token = self._source.fetch()
            except PoslError as error:
                if self._token and not self._is_failing:
                    _log.warning("The token for Kafka cannot be renewed, because %s", error)
                self._is_failing, self._renew_at = True, time.time() + _RETRY_SECONDS
                if not self._token or time.time() >= self._token.expires_at:
                    raise
            else:
                self._is_failing, self._renew_at = False, (time.time() + self._token.expires_at) / 2
            return self._token


@cache
def tokens_of(source: TokenSource) -> Tokens:
    """A worker's dozens of clients share one token."""
    return Tokens(source)


def _token(value: str, life_seconds: float | None, origin: str) -> Token:
    if not re.fullmatch(r"[A-Za-z0-9._~+/-]+=*", value):
        raise PoslError(f"what {origin} gives is no bearer token, which is one word such as a JWT")
    ends = [] if life_seconds is None else [time.time() + life_seconds]
    with suppress(IndexError, ValueError, msgspec.DecodeError):  # A token need not be a JWT.
        ends.append(msgspec.json.decode(base64.urlsafe_b64decode(value.split(".")[1] + "=="), type=_Claims).exp)
    expires_at = min(ends, default=time.time() + _UNKNOWN_LIFE_SECONDS)
    if expires_at <= time.time():
        raise PoslError(f"the token from {origin} has expired, or this machine's clock is wrong")
    return Token(value, expires_at)


def default_context(ca_file: str | None = None) -> ssl.SSLContext:
    """It checks chain, dates and host name as librdkafka does. Python 3.13 added two flags that librdkafka lacks."""
    context = ssl.create_default_context(cafile=ca_file)
    context.verify_flags &= ~(ssl.VERIFY_X509_STRICT | ssl.VERIFY_X509_PARTIAL_CHAIN)
    return context


class TokenProvider(AbstractTokenProvider):
    """The tokens in aiokafka's terms. It asks for one at each new connection."""

    def __init__(self, tokens: Tokens, extensions: dict[str, str]) -> None:
        self._tokens, self._extensions = tokens, extensions

    async def token(self) -> str:
        try:
            return (await asyncio.to_thread(self._tokens.current)).value
        except PoslError as error:
            raise ConnectionError(str(error)) from None  # aiokafka tries again after this kind, and ends on others.

    def extensions(self) -> dict[str, str]:
        return self._extensions
