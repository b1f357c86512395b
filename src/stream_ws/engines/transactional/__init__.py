"""The default engine. It commits each batch of events, with all that follows from it, in one Kafka transaction."""
