"""The default engine, and everything else that talks to Kafka through confluent-kafka."""
