"""What `join` and the gateway share: a view of the pools that threads keep current, and requests to the workers."""
