"""The Kafka pipeline: thin drivers of the stages in `posl_models`."""
