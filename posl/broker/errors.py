from posl_schemas.errors import PoslError

INSTALL_HINT = "install posl with its `broker` extra"


class BrokerUnavailable(PoslError):
    """Kafka can't be had on this machine: no Java, no jars, or a JVM that does not start."""
