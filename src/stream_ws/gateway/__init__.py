"""HTTP routes and the live page, for programs and people that do not speak Kafka. It needs the [gateway] extra."""
