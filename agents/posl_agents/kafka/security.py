"""TLS and SASL, read from the environment and put in each client library's terms."""

import os
import re
import ssl
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self
from urllib.parse import urlsplit

from posl_agents.kafka.tokens import TokenEndpoint, TokenFile, TokenProvider, TokenSource, default_context, tokens_of
from posl_schemas.errors import PoslError

PROTOCOLS = ("PLAINTEXT", "SSL", "SASL_PLAINTEXT", "SASL_SSL")
MECHANISMS = ("SCRAM-SHA-512", "SCRAM-SHA-256", "PLAIN", "OAUTHBEARER")

_TLS = ("CA_FILE", "CERT_FILE", "KEY_FILE", "KEY_PASSWORD", "KEY_PASSWORD_FILE")
_LOGIN = ("USERNAME", "PASSWORD", "PASSWORD_FILE")
_OAUTH = ("TOKEN_URL", "TOKEN_FILE", "SCOPE", "EXTENSIONS")
_SASL = ("MECHANISM", *_LOGIN, *_OAUTH)
_LOOPBACK = ("localhost", "127.0.0.1", "::1")


@dataclass(frozen=True)
class Security:
    """It is no part of the settings, which are stored in every pooled model."""

    protocol: str = "PLAINTEXT"
    ca_file: str | None = None
    cert_file: str | None = None
    key_file: str | None = None
    key_password: str | None = field(default=None, repr=False)
    mechanism: str | None = None
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    token_source: TokenSource | None = None
    extensions: tuple[tuple[str, str], ...] = field(default=(), repr=False)

    @classmethod
    def from_environment(cls, environment: Mapping[str, str] = os.environ) -> Self:
        """Errors name variables and never quote them: a secret may have been put in the wrong one."""
        given = {name: value for name, value in environment.items() if value}
        protocol = _choice(given, "POSL_SECURITY_PROTOCOL", PROTOCOLS)
        uses_sasl = protocol.startswith("SASL")
        _refuse_unused(given, "POSL_TLS_", _TLS, protocol, protocol.endswith("SSL"))
        _refuse_unused(given, "POSL_SASL_", _SASL, protocol, uses_sasl)
        mechanism = _choice(given, "POSL_SASL_MECHANISM", MECHANISMS) if uses_sasl else None
        uses_tokens = mechanism == "OAUTHBEARER"
        if not uses_tokens:
            _refuse_any(given, _OAUTH, f"POSL_SASL_MECHANISM is {mechanism}")
        security = cls(
            protocol,
            ca_file=given.get("POSL_TLS_CA_FILE"),
            cert_file=given.get("POSL_TLS_CERT_FILE"),
            key_file=given.get("POSL_TLS_KEY_FILE"),
            key_password=secret_in(given, "POSL_TLS_KEY_PASSWORD"),
            mechanism=mechanism,
            username=given.get("POSL_SASL_USERNAME"),
            password=secret_in(given, "POSL_SASL_PASSWORD"),
            token_source=_token_source(given) if uses_tokens else None,
            extensions=_extensions(given),
        )
        if uses_sasl and not uses_tokens and not (security.username and security.password):
            raise PoslError(f"{protocol} needs POSL_SASL_USERNAME, and POSL_SASL_PASSWORD or POSL_SASL_PASSWORD_FILE")
        if bool(security.cert_file) != bool(security.key_file):
            raise PoslError("POSL_TLS_CERT_FILE and POSL_TLS_KEY_FILE go together")
        security.tls_context()  # A bad file shows now, not in the midst of connecting.
        return security

    @property
    def uses_tls(self) -> bool:
        return self.protocol.endswith("SSL")

    def tls_context(self) -> ssl.SSLContext | None:
        if not self.uses_tls:
            return None
        try:
            context = default_context(self.ca_file)
        except OSError as error:
            raise PoslError(f"POSL_TLS_CA_FILE is no readable PEM certificate: {error.strerror}") from None
        if self.cert_file:
            try:
                # With no password at all, OpenSSL would ask at the terminal.
                context.load_cert_chain(self.cert_file, self.key_file, self.key_password or "")
            except OSError as error:
                raise PoslError(
                    "POSL_TLS_CERT_FILE and POSL_TLS_KEY_FILE are no readable PEM pair, "
                    f"or POSL_TLS_KEY_PASSWORD is wrong: {error.strerror}"
                ) from None
        return context

    def for_librdkafka(self) -> dict[str, Any]:
        config: dict[str, Any] = {
            "security.protocol": self.protocol,
            "ssl.endpoint.identification.algorithm": "https",
            "ssl.ca.location": self.ca_file,
            "ssl.certificate.location": self.cert_file,
            "ssl.key.location": self.key_file,
            "ssl.key.password": self.key_password,
            "sasl.mechanism": self.mechanism,
        }
        if source := self.token_source:
            config["oauth_cb"] = lambda _: (*tokens_of(source).current(), "posl", dict(self.extensions))
        else:
            config |= {"sasl.username": self.username, "sasl.password": self.password}
        return {name: value for name, value in config.items() if value is not None}

    def for_aiokafka(self) -> dict[str, Any]:
        options = {"security_protocol": self.protocol, "ssl_context": self.tls_context()}
        login: dict[str, Any] = {"sasl_plain_username": self.username, "sasl_plain_password": self.password}
        if self.token_source:
            login = {"sasl_oauth_token_provider": TokenProvider(tokens_of(self.token_source), dict(self.extensions))}
        return options | login | {"sasl_mechanism": self.mechanism} if self.mechanism else options

    def for_faust(self) -> dict[str, Any]:
        # Slow to import, and only workers need it.
        from faust.auth import OAuthCredentials, SASLCredentials, SSLCredentials

        context = self.tls_context()
        if self.token_source:
            provider = TokenProvider(tokens_of(self.token_source), dict(self.extensions))
            return {"broker_credentials": OAuthCredentials(oauth_cb=provider, ssl_context=context)}
        if self.mechanism is None:
            return {"broker_credentials": SSLCredentials(context)} if context else {}
        return {
            "broker_credentials": SASLCredentials(
                username=self.username, password=self.password, ssl_context=context, mechanism=self.mechanism
            )
        }


def _choice(given: Mapping[str, str], name: str, choices: tuple[str, ...]) -> str:
    if (value := given.get(name, choices[0]).upper()) not in choices:
        raise PoslError(f"{name} must be one of {', '.join(choices)}")
    return value


def _refuse_unused(given: Mapping[str, str], prefix: str, known: tuple[str, ...], protocol: str, used: bool) -> None:
    """Whoever sets one of these believes that it protects them."""
    for name in given:
        if name.startswith(prefix) and name.removeprefix(prefix) not in known:
            raise PoslError(f"{name} is unknown. There are {', '.join(prefix + ending for ending in known)}")
        if name.startswith(prefix) and not used:
            raise PoslError(f"{name} is set, but POSL_SECURITY_PROTOCOL is {protocol}, which would not use it")


def _refuse_any(given: Mapping[str, str], endings: tuple[str, ...], reason: str) -> None:
    for name in (f"POSL_SASL_{ending}" for ending in endings):
        if name in given:
            raise PoslError(f"{name} is set, but {reason}, which would not use it")


def _token_source(given: Mapping[str, str]) -> TokenSource:
    if path := given.get("POSL_SASL_TOKEN_FILE"):
        _refuse_any(given, ("TOKEN_URL", "SCOPE", *_LOGIN), "the token comes from POSL_SASL_TOKEN_FILE")
        return TokenFile(path)
    url, client_id = given.get("POSL_SASL_TOKEN_URL"), given.get("POSL_SASL_USERNAME")
    secret = secret_in(given, "POSL_SASL_PASSWORD")
    if not (url and client_id and secret):
        raise PoslError(
            "OAUTHBEARER needs POSL_SASL_TOKEN_FILE, or else POSL_SASL_TOKEN_URL with the client's id in "
            "POSL_SASL_USERNAME and its secret in POSL_SASL_PASSWORD or POSL_SASL_PASSWORD_FILE"
        )
    if not is_safe_url(url):
        raise PoslError("POSL_SASL_TOKEN_URL must be an https:// address with no login in it, or http:// on localhost")
    return TokenEndpoint(url, client_id, secret, given.get("POSL_SASL_SCOPE"), given.get("POSL_TLS_CA_FILE"))


def is_safe_url(url: str) -> bool:
    try:
        parts = urlsplit(url)
        is_whole = re.fullmatch("[!-~]+", url) and parts.hostname and parts.port != 0 and "@" not in parts.netloc
    except ValueError:
        return False
    return bool(is_whole) and (parts.scheme == "https" or (parts.scheme == "http" and parts.hostname in _LOOPBACK))


def _extensions(given: Mapping[str, str]) -> tuple[tuple[str, str], ...]:
    pairs = []
    for entry in filter(None, given.get("POSL_SASL_EXTENSIONS", "").split(",")):
        if not (match := re.fullmatch("(?!auth=)([A-Za-z]+)=([ -~]+)", entry.strip())):
            raise PoslError("POSL_SASL_EXTENSIONS must be NAME=VALUE, with commas between several")
        pairs.append((match[1], match[2]))
    return tuple(pairs)


def secret_in(given: Mapping[str, str], name: str) -> str | None:
    if (path := given.get(f"{name}_FILE")) is None:
        secret = given.get(name)
    elif name in given:
        raise PoslError(f"set {name} or {name}_FILE, not both")
    else:
        try:
            secret = Path(path).read_text(encoding="utf-8", errors="replace").rstrip("\r\n")
        except OSError as error:
            raise PoslError(f"cannot read the file that {name}_FILE names: {error.strerror}") from None
    if secret and not (secret.isprintable() and "\N{REPLACEMENT CHARACTER}" not in secret):
        raise PoslError(f"{name} must be one line of UTF-8 text")
    return secret
