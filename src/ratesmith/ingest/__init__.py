"""Reading a user's file as a typed frame, and drafting a config from it."""
