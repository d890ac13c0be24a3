"""Sends warnings on from Kafka to a receiver: `posl deliver`."""
