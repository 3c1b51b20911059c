"""Getting alerts to people: channels, their secrets, and the outbox."""
