"""A local broker with TLS, SASL and an authorizer, whose ACLs are read from the manual."""

import re
from pathlib import Path

import trustme
from confluent_kafka.admin import (
    AclBinding,
    AclOperation,
    AclPermissionType,
    ResourcePatternType,
    ResourceType,
    ScramCredentialInfo,
    ScramMechanism,
    UserScramCredentialUpsertion,
)
from cryptography.hazmat.primitives import serialization

from posl.broker import LocalBroker
from posl.broker.local import free_port
from posl_agents.kafka.clients import Clients
from posl_agents.kafka.security import Security

PASSWORD = "hush-7f3a9c"
MANUAL = Path(__file__).parents[2] / "docs" / "security.md"
LOGINS = {
    "producer": ("SASL_PLAINTEXT", "SCRAM-SHA-256"),
    "learner": ("SASL_SSL", "SCRAM-SHA-512"),
    "ensembler": ("SSL", None),
    "trainer": ("SASL_SSL", "SCRAM-SHA-256"),
    "consumer": ("SASL_SSL", "PLAIN"),
    "operator": ("SASL_SSL", "SCRAM-SHA-512"),
    "deliver": ("SASL_SSL", "SCRAM-SHA-512"),
    "status": ("SASL_SSL", "SCRAM-SHA-512"),
}
_COLUMNS = (
    (ResourceType.TOPIC, "READ", False),
    (ResourceType.TOPIC, "WRITE", False),
    (ResourceType.GROUP, "READ", False),
    (ResourceType.TRANSACTIONAL_ID, "WRITE", True),
)
_SCRAM_LOGIN = "org.apache.kafka.common.security.scram.ScramLoginModule required;"
_PLAIN_LOGIN = f'org.apache.kafka.common.security.plain.PlainLoginModule required user_consumer="{PASSWORD}";'
_OAUTH_LOGIN = (
    "org.apache.kafka.common.security.oauthbearer.OAuthBearerLoginModule required "
    'unsecuredLoginStringClaim_sub="kafka";'
)


def acl(user, kind, operation, prefixed, name, permission=AclPermissionType.ALLOW):
    pattern = ResourcePatternType.PREFIXED if prefixed else ResourcePatternType.LITERAL
    return AclBinding(kind, f"posl.{name}", pattern, f"User:{user}", "*", AclOperation[operation], permission)


def documented_acls(manual=MANUAL):
    for role in LOGINS:
        if not (row := re.search(rf"^\| {role} \|(.*)\|$", manual.read_text(), re.MULTILINE)):
            continue  # An earlier release's manual has fewer roles.
        cells = row[1].split("|")
        for column, cell in zip(_COLUMNS, cells, strict=True):
            yield from (acl(role, *column, name) for name in re.findall("`(.+?)`", cell))
        yield from (acl(role, kind, "DESCRIBE", True, "") for kind in (ResourceType.TOPIC, ResourceType.GROUP))
    yield from (acl("operator", ResourceType.TOPIC, name, True, "") for name in ("CREATE", "DELETE", "ALTER_CONFIGS"))


def results(futures):
    return [future.result() for future in futures.values()]


class SecuredKafka:
    """`root` comes in by the plain listener, as the super user."""

    def __init__(self, folder, properties=()):
        self.folder = folder
        ports = set()
        while len(ports) < 5:
            ports.add(free_port())
        ports = dict(zip(("PLAINTEXT", "SSL", "SASL_SSL", "SASL_PLAINTEXT", "CONTROLLER"), ports, strict=True))
        self.addresses = {name: f"127.0.0.1:{port}" for name, port in ports.items()}
        self._write_secrets()
        self.broker = LocalBroker(folder / "broker", ports["PLAINTEXT"], self._properties() | dict(properties))
        self.root = Clients(self.broker.address, Security())

    def admit_users(self):
        admin = self.root.admin()
        for user, (_, mechanism) in LOGINS.items():
            if mechanism and mechanism != "PLAIN":
                info = ScramCredentialInfo(ScramMechanism[mechanism.replace("-", "_")], 4096)
                results(
                    admin.alter_user_scram_credentials([UserScramCredentialUpsertion(user, info, PASSWORD.encode())])
                )

        results(admin.create_acls(list(documented_acls())))

    def environment(self, role):
        protocol, mechanism = LOGINS[role]
        variables = {"POSL_BROKERS": self.addresses[protocol], "POSL_SECURITY_PROTOCOL": protocol}
        if protocol.endswith("SSL"):
            variables["POSL_TLS_CA_FILE"] = str(self.folder / "ca.pem")
        if mechanism:
            login = {"MECHANISM": mechanism, "USERNAME": role, "PASSWORD_FILE": str(self.folder / "password")}
            return variables | {f"POSL_SASL_{name}": value for name, value in login.items()}
        pem = str(self.folder / "client.pem")
        return variables | {"POSL_TLS_CERT_FILE": pem, "POSL_TLS_KEY_FILE": pem, "POSL_TLS_KEY_PASSWORD": PASSWORD}

    def clients(self, role, **changes):
        environment = self.environment(role) | changes
        return Clients(environment["POSL_BROKERS"], Security.from_environment(environment))

    def _write_secrets(self):
        authority, stranger = trustme.CA(), trustme.CA()
        authority.cert_pem.write_to_path(self.folder / "ca.pem")
        stranger.cert_pem.write_to_path(self.folder / "other-ca.pem")
        (self.folder / "password").write_text(PASSWORD + "\n")
        locked = serialization.BestAvailableEncryption(PASSWORD.encode())
        for name, leaf, encryption in (
            ("server", authority.issue_cert("127.0.0.1"), serialization.NoEncryption()),
            ("client", authority.issue_cert("client.test", common_name="ensembler"), locked),
        ):
            key = serialization.load_pem_private_key(leaf.private_key_pem.bytes(), None)
            pkcs8 = key.private_bytes(serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, encryption)
            (self.folder / f"{name}.pem").write_bytes(pkcs8 + leaf.cert_chain_pems[0].bytes())

    def _properties(self):
        listeners = [f"{name}://{address}" for name, address in self.addresses.items()]
        logins = {"plain": _PLAIN_LOGIN, "scram-sha-256": _SCRAM_LOGIN, "scram-sha-512": _SCRAM_LOGIN}
        logins["oauthbearer"] = _OAUTH_LOGIN
        return {
            "listeners": ",".join(listeners),
            "advertised.listeners": ",".join(listeners[:-1]),
            "controller.quorum.voters": f"1@{self.addresses['CONTROLLER']}",
            "listener.security.protocol.map": ",".join(
                f"{name}:{name.replace('CONTROLLER', 'PLAINTEXT')}" for name in self.addresses
            ),
            "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
            "super.users": "User:ANONYMOUS",
            "ssl.keystore.type": "PEM",
            "ssl.keystore.location": self.folder / "server.pem",
            "ssl.truststore.type": "PEM",
            "ssl.truststore.location": self.folder / "ca.pem",
            "listener.name.ssl.ssl.client.auth": "required",
            "ssl.principal.mapping.rules": "RULE:.*CN=([^,]+).*/$1/,DEFAULT",
            "sasl.enabled.mechanisms": "PLAIN,SCRAM-SHA-256,SCRAM-SHA-512,OAUTHBEARER",
            "log.cleaner.backoff.ms": "100",
        } | {
            f"listener.name.{listener}.{mechanism}.sasl.jaas.config": login
            for listener in ("sasl_ssl", "sasl_plaintext")
            for mechanism, login in logins.items()
        }
