"""The log on Apache Kafka, through kafka-python."""

from sunvane.streams.kafka.log import KafkaLog

__all__ = ["KafkaLog"]
