"""What a log says: replaying it, verifying decisions against it, and comparing policies on it."""
