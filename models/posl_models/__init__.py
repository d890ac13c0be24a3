"""The statistics: two pure stages and the training of the pooled model. Nothing here knows of Kafka."""
