"""Take claims to ultimate and to the date that is priced for: development, trend and the bridge."""
