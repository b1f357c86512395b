"""Everything on one machine: a real Kafka broker without Docker, and the demo."""
