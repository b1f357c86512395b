"""What every user of Kafka in this package shares: the connection, the topics, and reading and producing."""
