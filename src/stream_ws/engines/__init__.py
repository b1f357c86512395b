"""The two ways to run the processor on Kafka: `transactional`, which is the default, and `faust`."""
